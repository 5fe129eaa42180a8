import csv
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import krelu_torch as kr
from krelu_torch._cli.main import main
from tests.depth import cases
from tests.support import ORDINARY_REASONS, Apply, by_hand, export_onnx, zoo

HEAD = "".join(f"(declare-const {name} Real)\n" for name in ("X_0", "X_1", "Y_0", "Y_1"))
BOX = "(assert (<= -1 X_0 1))(assert (<= -1 X_1 1))"


@pytest.fixture
def files(tmp_path):
    """The outputs are relu(x + y) and relu(x - y)."""
    model = by_hand(([[1, 1], [1, -1]], [0, 0]), ([[1, 0], [0, 1]], [0, 0]))
    network = export_onnx(model, torch.zeros(1, 2), tmp_path / "net.onnx")

    def with_property(text):
        (tmp_path / "p.vnnlib").write_text(HEAD + text)
        return str(network), str(tmp_path / "p.vnnlib")

    return with_property


@pytest.mark.parametrize(
    ("text", "verdict"),
    [
        (BOX + "(assert (>= Y_0 2.01))", "unsat"),
        (BOX + "(assert (>= Y_0 1.99))", "sat"),
        (BOX + "(assert (>= Y_0 2))", "sat"),
        (BOX + "(assert (>= Y_0 1.01))(assert (>= Y_1 1.01))", "unsat"),
        (BOX + "(assert (>= Y_0 0.99))(assert (>= Y_1 0.99))", "sat"),
        (BOX + "(assert (or (>= Y_0 3) (and (>= Y_1 1.5) (<= Y_0 0))))", "sat"),
        (BOX + "(assert (>= (- Y_0 X_0) 1.01))", "unsat"),
        (BOX + "(assert (<= (+ X_0 X_1) 0.5))(assert (>= Y_0 0.6))", "unsat"),
        (BOX + "(assert (or (and (<= X_0 0) (>= Y_0 1.1)) (and (>= X_0 0.9) (<= Y_0 0))))", "sat"),
        (
            BOX + "(assert (or (and (<= X_0 0) (>= Y_0 1.1)) (and (>= X_1 0.9) (>= Y_1 0.2))))",
            "unsat",
        ),
        (BOX, "sat"),
        (BOX + "(assert (>= X_0 2))", "unsat"),
    ],
    ids=range(12),
)
def test_verdicts_worked_by_hand(files, text, verdict):
    result = kr.verify(*files(text))
    assert (result.verdict, result.reason) == (verdict, None)
    if verdict == "sat":
        x, y = result.inputs
        assert np.allclose(result.outputs, np.maximum([x + y, x - y], 0))


BOXES = cases(40, 200)


@pytest.mark.parametrize("flaw", [None, 0, cases(17, 57), BOXES - 1])
@pytest.mark.parametrize("unsafe", ["(>= Y_0 {})", "(>= (* 2 Y_0) (+ X_0 X_1 {}))"])
def test_many_boxes_each_with_its_own_limit(files, unsafe, flaw):
    """On box n, the largest relu(x + y) is (n + 1) / 100 + 1."""
    limits = [(n + 1) / 100 + (0.999 if n == flaw else 1.02) for n in range(BOXES)]
    boxes = "".join(
        f"(and (<= {n / 100} X_0 {(n + 1) / 100}) (<= 0.99 X_1 1) (>= Y_1 0) {unsafe.format(top)})"
        for n, top in enumerate(limits)
    )
    result = kr.verify(*files(f"(assert (or {boxes} (and (<= 0 X_0 1) (= X_1 0) (>= Y_1 2))))"))
    assert result.verdict == ("unsat" if flaw is None else "sat")
    assert flaw is None or flaw <= 100 * result.inputs[0] <= flaw + 1.001


def test_the_time_limit_covers_reading_the_property(files):
    rows = "(assert (<= Y_0 1))" * 50_000
    assert kr.verify(*files(BOX + rows + "(never closed"), timeout=1e-9).verdict == "timeout"


def test_a_witness_is_rounded_into_the_box(files):
    result = kr.verify(
        *files("(assert (<= 0 X_0 0.1))(assert (<= 0 X_1 0.1))(assert (>= Y_0 0.19999))")
    )
    assert (
        result.verdict == "sat"
        and result.inputs.dtype == np.float32
        and float(result.inputs.max()) <= 0.1
    )


def test_the_command(files, tmp_path, capsys):
    assert main(["verify", *files(BOX + "(assert (>= Y_0 2))"), "--out", str(tmp_path / "r")]) == 0
    assert (
        capsys.readouterr().out
        == (tmp_path / "r").read_text()
        == "sat\n((X_0 1.0)\n (X_1 1.0)\n (Y_0 2.0)\n (Y_1 0.0))\n"
    )
    assert main(["verify", *files(BOX + "(assert (>= Y_0 3))"), "--timeout", "1e-9"]) == 0
    assert capsys.readouterr().out == "timeout\n"
    assert main(["verify", *files(BOX + "(assert (>= Y_0")]) == 2
    output = capsys.readouterr()
    assert not output.out and output.err.count("\n") == 1 and "p.vnnlib:5" in output.err


def test_the_competitions_scripts_and_a_light_start(files, tmp_path):
    scripts, instance = (
        Path(__file__).parents[2] / "scripts" / "vnncomp",
        ["v1", "test", *files(BOX + "(assert (>= Y_0 3))")],
    )
    subprocess.run([scripts / "prepare_instance.sh", *instance], check=True)
    environment = {**os.environ, "PYTHON": sys.executable, "PYTHONPROFILEIMPORTTIME": "1"}
    run = subprocess.run(
        [scripts / "run_instance.sh", *instance, tmp_path / "r", "30"],
        check=True,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert (tmp_path / "r").read_text() == "unsat\n"
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "onnx" in imported and not imported & {
        "cvxpy",
        "dask",
        "distributed",
        "matplotlib",
        "torchvision",
    }


def test_one_easy_instance_of_each_public_network_and_verdict():
    folder = zoo().DATA / "vnncomp2021"
    with (folder / "instances.csv").open() as file:
        solved = [row for row in csv.DictReader(file) if row["alpha_beta_crown_s"]]
    solved.sort(key=lambda row: -float(row["alpha_beta_crown_s"]))
    verdicts = set()
    for row in {(row["onnx"].partition("/")[0], row["verdict"]): row for row in solved}.values():
        result = kr.verify(folder / row["onnx"], folder / row["vnnlib"], timeout=3)
        assert result.verdict in (row["verdict"], "timeout"), (row, result.reason)
        verdicts.add(result.verdict)
    assert {"sat", "unsat"} <= verdicts


@pytest.mark.parametrize(
    ("unsafe", "verdict"),
    [
        ("(>= Y_0 0.09)", "sat"),
        # The nearest float32 is 0.1000000015, but the input is 0.1.
        ("(>= Y_0 0.100000001)", "unsat"),
        ("(<= Y_0 0.100000001)", "unknown"),
    ],
)
def test_an_input_fixed_between_two_numbers(files, unsafe, verdict):
    result = kr.verify(
        *files(f"(assert (= X_0 0.1))(assert (= X_1 0))(assert {unsafe})"), timeout=3
    )
    assert result.verdict == verdict and result.reason in (None, *ORDINARY_REASONS)
    if result.verdict == "sat":
        assert result.inputs.tolist() == [0.1, 0] and "(X_0 0.1)" in str(result)


def test_a_needle_is_found(tmp_path):
    layers = ([[1], [-1]], [-0.25, 0.25]), ([[-1e9, -1e9]], [1]), ([[1]], [0])
    network = export_onnx(by_hand(*layers), torch.zeros(1, 1), tmp_path / "n.onnx")
    text = (
        "(declare-const X_0 Real)(declare-const Y_0 Real)(assert (<= 0 X_0 1))(assert (>= Y_0 0.5))"
    )
    (tmp_path / "p.vnnlib").write_text(text)
    assert kr.verify(network, tmp_path / "p.vnnlib", timeout=5).inputs.tolist() == [0.25]


def second_version(tmp_path, model, shape, text):
    network = export_onnx(model, torch.zeros(shape), tmp_path / "net.onnx")
    (tmp_path / "p.vnnlib").write_text("(vnnlib-version <2.0>)\n" + text)
    return kr.verify(network, tmp_path / "p.vnnlib", timeout=20)


SQUARE = "(declare-network N (declare-input A float32 [2, 2]) (declare-output B Real [2,2]))"
SQUARE += "".join(f"(assert (<= {i} A[{i}, {j}] {i + j}))" for i in (0, 1) for j in (0, 1))


@pytest.mark.parametrize(
    ("unsafe", "verdict"),
    [
        ("(>= B[1,1] 1.9)", "sat"),
        ("(>= B[0,1] 1.1)", "unsat"),
        ("(< B[1,0] 0.9)", "unsat"),
        ("(< B[0,1] 0)", "unsat"),
        ("(<= B[0,1] 0)", "sat"),
        ("(!= B[0,1] 0)", "sat"),
    ],
)
def test_version_two_on_a_matrix(unsafe, verdict, tmp_path):
    text = f"{SQUARE}(assert {unsafe})"
    assert second_version(tmp_path, torch.nn.ReLU(), (2, 2), text).verdict == verdict


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("(declare-output", '(declare-hidden H Real [2] "h") (declare-output', "no node has"),
        ("(declare-output", "(declare-input C Real [2]) (declare-output", r"C\[0\] needs a lower"),
        ("[2,2]))", "[2,2]))(declare-network M (equal-to N))", "needs a declare-input"),
        ("[2, 2]", "[2, 2] initialized", "initialized"),
        ("float32", "int8", "int8"),
        ("A[1, 1]", "A[0, 2]", "no entry"),
        ("[2,2]", "[3]", "3 outputs"),
        ("A[1, 1]", "(* A[1, 1] A[1, 1])", "not linear"),
    ],
)
def test_what_else_version_two_allows_is_named(old, new, named, tmp_path):
    with pytest.raises(ValueError, match=named):
        second_version(tmp_path, torch.nn.ReLU(), (2, 2), SQUARE.replace(old, new))


@pytest.mark.parametrize(
    ("unsafe", "verdict"), [("Y_1 Y_0", "unsat"), ("(+ Y_1 0.01) Y_0", "sat"), ("Y_1 0.49", "sat")]
)
def test_only_the_order_of_a_softmax_is_decided_on_its_scores(unsafe, verdict, files):
    network, property = files(f"{BOX}(assert (>= {unsafe}))")
    model = by_hand(([[9, 9], [9, 9]], [0.001, 0]))
    export_onnx(torch.nn.Sequential(model, torch.nn.Softmax(1)), torch.zeros(1, 2), network)
    assert kr.verify(network, property, timeout=20).verdict == verdict


def test_a_witness_of_version_two_is_in_its_format(tmp_path):
    fixed = "(assert (= A[0,1] 0.5))(assert (= A[1,1] 1.25))(assert (>= B[0,1] 0.5))"
    result = second_version(tmp_path, torch.nn.ReLU(), (2, 2), SQUARE + fixed)
    values = "\n0.0\n0.5\n1.0\n1.25"
    assert str(result) == f"sat\nA float32 [2,2]{values}\nB Real [2,2]{values}"


@pytest.mark.parametrize(
    ("text", "verdict"),
    [
        ("(>= (/ X_0 49) 1) (<= X_0 49) (>= Y_0 49)", "sat"),
        ("(<= 0 X_0 1) (>= (* 0.1 Y_0) (- 0.3 0.2))", "sat"),
        ("(<= 0 X_0 1) (>= (/ Y_0 49) (/ 1 49))", "sat"),
        # The limit is nearer to 1 than any other float, but only the input 1 would reach it.
        ("(<= 0 X_0 0.99999999999999999999) (>= Y_0 1)", "unknown"),
    ],
)
def test_numbers_mean_what_is_written(text, verdict, files):
    result = kr.verify(*files(f"(assert (and (= X_1 0) {text}))"), timeout=20)
    assert result.verdict == verdict and result.reason in (None, *ORDINARY_REASONS)


def test_one_of_several_outputs_by_a_flag(tmp_path, capsys):
    network, property = tmp_path / "n.onnx", tmp_path / "p.vnnlib"
    export_onnx(
        Apply(lambda x: (x.tanh(), 10 + x)), torch.zeros(1, 1), network, output_names=["a", "b"]
    )
    declared = "(declare-const X_0 Real)(declare-const Y_0 Real)"
    property.write_text(f"{declared}(assert (<= 0 X_0 1))(assert (>= Y_0 2))")
    command = ["verify", str(network), str(property)]
    assert main(command) == 2 and "--model-output" in capsys.readouterr().err
    for output, verdict in (("a", "unsat"), ("b", "sat"), ("1", "sat")):
        assert main([*command, "--model-output", output]) == 0
        assert capsys.readouterr().out.split()[0] == verdict
