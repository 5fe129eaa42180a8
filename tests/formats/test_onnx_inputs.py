"""Files with several inputs and outputs, against the torch model that they were made from."""

import warnings

import numpy as np
import pytest
import torch
from torch import nn

import krelu_torch as kr


class Controller(nn.Module):
    def forward(self, state, goal):
        gap = state.flatten(1)[:, 1:3] - 2 * goal
        return gap.relu(), state.flatten(1).sum(1, keepdim=True) + 10


def export(path, model, *examples, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.onnx.export(model, examples, str(path), dynamo=False, **options)
    return path


def controller(folder, batch=1, **options):
    names = {"input_names": ["state", "goal"], "output_names": ["gap", "total"]}
    examples = torch.zeros(batch, 2, 2), torch.ones(batch, 2)
    return export(folder / "n.onnx", Controller(), *examples, **names, **options)


def verify(network, text):
    (path := network.with_suffix(".vnnlib")).write_text(text)
    return kr.verify(network, path, timeout=20)


@pytest.mark.parametrize("batch", [1, 3])
@pytest.mark.parametrize("opset", [9, 17])
def test_the_module_takes_its_inputs_joined_or_one_by_one(tmp_path, batch, opset):
    module = kr.load_onnx(controller(tmp_path, batch, opset_version=opset), output="gap")
    assert module.input_shape == (6,) and module.input_shapes == {"state": (2, 2), "goal": (2,)}
    state, goal = torch.randn(5, 2, 2), torch.randn(5, 2)
    joined, expected = torch.cat([state.flatten(1), goal], 1), Controller()(state, goal)[0]
    torch.testing.assert_close(module(state, goal), expected)
    torch.testing.assert_close(module(joined), expected)
    lower, upper = kr.wrap(module, joined).bounds(kr.Ball(joined, 0.1))
    assert (lower <= expected).all() and (expected <= upper).all() and (upper - lower).max() < 0.61
    for wrong in ((state,), (goal, state)):
        with pytest.raises(ValueError, match=r"state \[2, 2\], goal \[2\]"):
            module(*wrong)


class Product(nn.Module):
    def forward(self, matrix, other, scalar):
        return matrix.T[0] + other.T[1].flip(0) * 2 + scalar


def test_inputs_with_no_batch_are_taken_whole(tmp_path):
    inputs = torch.randn(3, 2), torch.randn(3, 4), torch.randn(())
    for scalar in (inputs[2], inputs[2].expand(3).clone()):
        module = kr.load_onnx(export(tmp_path / "n.onnx", Product(), *inputs[:2], scalar))
        joined = torch.cat([x.flatten() for x in (*inputs[:2], scalar)])
        torch.testing.assert_close(module(joined[None])[0], Product()(*inputs))


POINT = [0.5, 1, 2, 4, 0.25, -1]
GAP, TOTAL = [0.5, 4], [17.5]


@pytest.mark.parametrize("batch", [1, 3])
def test_version_one_numbers_them_through(tmp_path, batch):
    names = [*(f"X_{i}" for i in range(6)), *(f"Y_{i}" for i in range(3))]
    text = "".join(f"(declare-const {name} Real)" for name in names)
    text += "".join(f"(assert (= X_{i} {x}))" for i, x in enumerate(POINT))
    network = controller(tmp_path, batch)
    assert verify(network, text + "(assert (>= Y_2 17))").outputs.tolist() == GAP + TOTAL
    assert verify(network, text + "(assert (>= Y_1 17))").verdict == "unsat"
    with pytest.raises(ValueError, match="--model-output"):
        verify(network, text.replace("(declare-const Y_2 Real)", ""))


STATE, GOAL = "(declare-input S real [1,2,2])", "(declare-input G real [1,2])"
OUTPUTS = "(declare-output A real [1,2]) (declare-output B real [1,1])"
ENTRIES = ["S[0,0,0]", "S[0,0,1]", "S[0,1,0]", "S[0,1,1]", "G[0,0]", "G[0,1]"]


def query(declarations):
    fixed = "".join(f"(assert (= {name} {x}))" for name, x in zip(ENTRIES, POINT, strict=True))
    return f"(vnnlib-version <2.0>)(declare-network n {declarations}){fixed}"


def test_a_witness_lists_each_declared_tensor(tmp_path):
    free = {"state": {0: "batch", 2: "width"}, "goal": {0: "batch"}}
    result = verify(controller(tmp_path, dynamic_axes=free), query(STATE + GOAL + OUTPUTS))
    assert str(result).split("\n") == [
        *("sat", "S real [1,2,2]", "0.5", "1.0", "2.0", "4.0", "G real [1,2]", "0.25", "-1.0"),
        *("A real [1,2]", "0.5", "4.0", "B real [1,1]", "17.5"),
    ]
    with pytest.raises(ValueError, match="'state' has free sizes"):
        kr.load_onnx(tmp_path / "n.onnx", output="gap")


def test_names_and_hidden_nodes(tmp_path):
    inputs = GOAL.replace(")", ' "goal")') + STATE.replace(")", ' "state")')
    outputs = '(declare-hidden H real [2] "/Mul_output_0") (declare-output B real [] "total")'
    network, text = controller(tmp_path), query(inputs + outputs)
    result = verify(network, text)
    assert result.inputs.tolist() == POINT[4:] + POINT[:4]
    assert result.outputs.tolist() == [0.5, -2, *TOTAL]
    assert verify(network, text + "(assert (>= H[1] (- B 19)))").verdict == "unsat"


@pytest.mark.parametrize(
    ("declarations", "cause"),
    [
        (GOAL + STATE + OUTPUTS, "'state' has the shape .2, 2., but the property declares .1, 2."),
        (STATE + GOAL + OUTPUTS.replace("A real [1,2]", "A real [3]"), "'gap' has the shape"),
        (STATE + GOAL + OUTPUTS + "(declare-output C real [1])", "but the property declares 3"),
        (STATE + GOAL.replace(")", ' "state")') + OUTPUTS, "use each of the file's names once"),
    ],
)
def test_declarations_that_do_not_match_the_file(tmp_path, declarations, cause):
    with pytest.raises(ValueError, match=cause):
        verify(controller(tmp_path), query(declarations))


class Sum(nn.Module):
    def forward(self, x, y):
        return x + y.float()


@pytest.mark.parametrize(
    ("dtype", "cause"), [(torch.int64, "must be floating point"), (torch.float64, "differ in type")]
)
def test_inputs_of_other_types_are_refused(tmp_path, dtype, cause):
    network = export(tmp_path / "n.onnx", Sum(), torch.zeros(1, 2), torch.ones(1, 2, dtype=dtype))
    with pytest.raises(ValueError, match=cause):
        kr.load_onnx(network)


def test_all_rows_of_a_fixed_batch_go_input_by_input(tmp_path):
    network = export(tmp_path / "n.onnx", Sum(), torch.zeros(2, 2), torch.ones(2, 2))
    text = "".join(f"(declare-const X_{i} Real)(assert (= X_{i} {2**i}))" for i in range(8))
    assert np.array_equal(verify(network, text).outputs, [17, 34, 68, 136])
