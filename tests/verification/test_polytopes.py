from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import krelu_torch as kr
from krelu_torch._api.verification.inside import in_polytope
from krelu_torch._api.verification.substituted import Substituted
from krelu_torch._api.wrapper import captured
from krelu_torch._base.resources import Budget
from krelu_torch._io.vnnlib.reading import parse_vnnlib
from krelu_torch._io.vnnlib.substitution import Substitution
from krelu_torch._proof.crown.passes import Effort, Propagation
from tests.depth import cases
from tests.support import Apply, by_hand, export_onnx
from tests.verification.queries import is_true

HEAD = "".join(f"(declare-const {name} Real)" for name in ("X_0", "X_1", "Y_0"))
TRIANGLE = ["(>= X_0 0)", "(>= X_1 0)", "(<= (+ X_0 X_1) 1)"]
DIAMOND = ["(<= -1 (+ X_0 X_1) 1)", "(<= -1 (- X_0 X_1) 1)"]
SEGMENT = ["(>= X_0 0.1)", "(>= X_1 0.1)", "(= (+ X_0 X_1) 1)"]


def text_of(claims):
    return HEAD + "".join(f"(assert {claim})" for claim in claims)


@pytest.fixture
def verify(tmp_path):
    """The output is x + 2 y."""
    network = export_onnx(by_hand(([[1, 2]], [0])), torch.zeros(1, 2), tmp_path / "n.onnx")

    def verified(*claims):
        (tmp_path / "p.vnnlib").write_text(text_of(claims))
        return kr.verify(network, tmp_path / "p.vnnlib", timeout=20)

    return verified


@pytest.mark.parametrize(
    ("claims", "verdict"),
    [
        ([*TRIANGLE, "(>= Y_0 1.99)"], "sat"),
        ([*TRIANGLE, "(>= Y_0 2.01)"], "unsat"),
        ([*DIAMOND, "(<= Y_0 -1.99)"], "sat"),
        ([*DIAMOND, "(<= Y_0 -2.01)"], "unsat"),
        ([*SEGMENT, "(<= 1.3 Y_0 1.31)"], "sat"),
        ([*SEGMENT, "(>= Y_0 1.901)"], "unsat"),
        ([*DIAMOND, "(= X_1 (+ X_0 0.5))", "(>= Y_0 1.7)"], "sat"),
        ([*DIAMOND, "(or (= X_0 X_1) (= X_0 (- X_1)))", "(>= Y_0 1.49)"], "sat"),
        ([*DIAMOND, "(or (= X_0 X_1) (= X_0 (- X_1)))", "(>= Y_0 1.51)"], "unsat"),
        (["(= (+ X_0 X_1) 1)", "(= X_0 X_1)"], "sat"),
        (["(< X_0 X_1)", "(<= X_1 X_0)"], "unsat"),
        ([*TRIANGLE, "(> (+ X_0 X_1) 1)"], "unsat"),
    ],
)
def test_verdicts_worked_by_hand(verify, claims, verdict):
    result = verify(*claims)
    assert (result.verdict, result.reason) == (verdict, None)
    if verdict == "sat":
        values = [*result.inputs.tolist(), *result.outputs.tolist()]
        named = dict(zip(("X_0", "X_1", "Y_0"), values, strict=True))
        assert result.inputs.dtype == np.float32 and all(is_true(own, named) for own in claims)


def test_an_equality_that_no_floats_meet(verify):
    claims = "(<= 0 X_0 1)", "(= X_1 (+ X_0 0.1))"
    result = verify(*claims, "(>= Y_0 3.1)")
    assert result.inputs.dtype == np.float64 and result.inputs[0] > 0.96
    assert result.inputs[1] == float(Fraction(result.inputs[0]) + Fraction("0.1"))
    assert verify(*claims, "(>= Y_0 3.2001)").verdict == "unsat"


def test_an_unbounded_polytope_is_refused(verify):
    with pytest.raises(ValueError, match=r"X_0 needs .* no lower one is stated or follows"):
        verify(*TRIANGLE[1:], "(<= X_1 1)")


@settings(max_examples=cases(40, 400))
@given(st.floats(0.01, 0.99), st.sampled_from(["<", "<="]), st.sampled_from(["1", "0.3", "7"]))
def test_a_point_on_a_slanted_side_is_moved_just_inside(share, order, slope):
    claims = [*TRIANGLE[:2], f"({order} (+ X_0 (* {slope} X_1)) 0.7)"]
    (case,) = parse_vnnlib(text_of(claims)).cases
    point = np.array([0.7 * share, 0.7 * (1 - share) / float(slope)]) * (1 + 1e-7)
    x = in_polytope(case, None, case, point, np.float32, Budget())[0]
    assert all(is_true(claim, {"X_0": x[0], "X_1": x[1]}) for claim in claims)
    assert x == np.array(x, np.float32).tolist() and np.allclose(np.array(x, float), point, 0, 1e-5)


exact = st.fractions(-1000, 1000, max_denominator=10**20)


@settings(max_examples=cases(25, 300))
@given(exact, exact, exact, st.booleans(), st.sampled_from([Effort.NONE, Effort.UNSTABLE]))
def test_the_layers_of_a_substitution_enclose_its_exact_values(a, b, c, precise, effort):
    terms = ({0: 1}, {None: c}, {1: 1, None: a}, {0: a, 1: b, None: c}, {0: b, None: -b})
    substitution = Substitution(terms, 2)
    net = kr.wrap(Apply(lambda x: x.flatten(1)), torch.zeros(1, 5, 1))
    with captured(net) as whole, torch.no_grad():
        network, x = Substituted.of(whole, substitution), torch.tensor([[1.0, 0.0]])
        region = network.inputs(kr.Box(x, x), precise)
        passed = Propagation(network.graph(precise), region, network.budget).run(effort)
        lower, upper = (side.flatten().tolist() for side in passed.outputs())
        values = substitution.inputs([1, 0])
        assert network.run(x)[0].tolist() == pytest.approx(values, abs=1e-3)
    for low, value, high in zip(lower, values, upper, strict=True):
        assert low <= value <= high < low + 0.1
