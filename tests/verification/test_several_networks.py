import copy
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import krelu_torch as kr
from krelu_torch._cli.main import main
from krelu_torch._io.vnnlib.reading import read_vnnlib
from tests.support import by_hand, dense, export_onnx, zoo
from tests.verification.queries import assert_witness_of_pair, pair

BOX = ["(<= -1 A[0] 1)", "(<= -1 A[1] 1)"]
SAME = [*BOX, "(= C[0] A[0])", "(= A[1] C[1])"]
LATER = [*BOX, "(<= A[0] C[0] 1)", "(= A[1] C[1])"]
CLOSE = [*BOX, "(<= -0.1 (- C[0] A[0]) 0.1)", "(<= -0.1 (- C[1] A[1]) 0.1)"]


@pytest.fixture
def files(tmp_path):
    """f is relu(x + y) - relu(y - x), which rises in x, and g is that plus relu(x + y) / 4."""
    (tmp_path / "onnx").mkdir()
    models = (by_hand(([[1, 1], [-1, 1]], [0, 0]), ([[a, -1]], [0])) for a in (1, 1.25))
    paths = (tmp_path / "onnx" / name for name in ("f.onnx", "g.onnx"))
    return [export_onnx(m, torch.zeros(1, 2), p) for m, p in zip(models, paths, strict=True)]


@pytest.mark.parametrize(
    ("claims", "verdict"),
    [
        ([*LATER, "(< D[0] (- B[0] 0.01))"], "unsat"),
        ([*LATER, "(> D[0] (+ B[0] 1.9))"], "sat"),
        ([*BOX, "(= C[0] A[0])", "(<= A[1] C[1] 1)", "(< D[0] (- B[0] 0.5))"], "sat"),
        ([*BOX, "(= C[0] (+ A[0] 0.25))", "(= A[1] C[1])", "(>= (- D[0] B[0]) 0.49)"], "sat"),
        ([*BOX, "(= C[0] (+ A[0] 0.25))", "(= A[1] C[1])", "(>= (- D[0] B[0]) 0.51)"], "unsat"),
        ([*CLOSE, "(>= (- D[0] B[0]) 0.19)"], "sat"),
        ([*CLOSE, "(>= (- D[0] B[0]) 0.3)"], "unsat"),
        ([*SAME, "(or (< D[0] B[0]) (> D[0] B[0]))"], "unsat"),
        ([*SAME, "(>= D[0] B[0])"], "sat"),
        ([*BOX, "(= C[0] A[1])", "(= C[1] A[0])", "(> D[0] (+ B[0] 1))"], "sat"),
    ],
)
def test_a_network_and_its_copy(files, tmp_path, claims, verdict):
    result = kr.verify(files[0], pair(tmp_path, claims), timeout=20)
    assert (result.verdict, result.reason) == (verdict, None)
    if verdict == "sat":
        assert_witness_of_pair(result, claims, files[0], files[0])


@pytest.mark.parametrize("relation", ["", "(isomorphic-to f)"])
def test_each_file_goes_to_its_own_network(files, tmp_path, relation):
    (f, g), claims = files, [*SAME, "(>= (- D[0] B[0]) 0.49)"]
    query = pair(tmp_path, claims, relation=relation)
    for given in ([f, g], {"g": g, "f": f}, repr([("g", str(g)), ("f", str(f))])):
        assert_witness_of_pair(kr.verify(given, query), claims, f, g)
    for given in ((g, f), {"g": f, "f": g}, [f, f]):
        assert kr.verify(given, query).verdict == "unsat"


@pytest.mark.parametrize("dtypes", [(torch.float32, torch.float64), (torch.float64, torch.float32)])
def test_equivalence_against_a_grid(tmp_path, dtypes):
    f = dense(2, 8, 8, 1)
    g = copy.deepcopy(f)
    g[0].weight.data += 0.05 * torch.randn(8, 2)
    grid = torch.cartesian_prod(*[torch.linspace(-1, 1, 201)] * 2)
    gap = (f(grid) - g(grid)).abs().max().item()
    paths = [
        export_onnx(model.to(dtype), torch.zeros(1, 2, dtype=dtype), tmp_path / f"{dtype}.onnx")
        for model, dtype in zip((f, g), dtypes, strict=True)
    ]
    for limit in (0.95 * gap, 1.1 * gap):
        claims = [*SAME, f"(or (> (- B[0] D[0]) {limit}) (> (- D[0] B[0]) {limit}))"]
        result = kr.verify(paths, pair(tmp_path, claims, relation=""), timeout=30)
        assert result.verdict == ("sat" if limit < gap else "unsat")
        if limit < gap:
            assert_witness_of_pair(result, claims, *paths)


FIXED = ["(= A[0] 1)", "(= A[1] 0.5)", *SAME, "(B[0] < D[0])"]
WITNESS = "sat\nA real [2]\n1.0\n0.5\nB real [1]\n1.5\nC real [2]\n1.0\n0.5\nD real [1]\n1.875\n"


def test_the_command(files, tmp_path, capsys):
    (f, g), query = map(str, files), str(pair(tmp_path, FIXED, relation=""))
    for words in ([f, g], [f"g={g}", f"f={f}"]):
        assert main(["verify", *words, query, "--timeout", "20"]) == 0
        assert capsys.readouterr().out == WITNESS
    for words, cause in (
        ([f, f"g={g}", query], "name all, or none"),
        ([f"f={f}", f"f={g}", query], "two files"),
        ([f, g, query, "--out", g], "would overwrite"),
    ):
        assert main(["verify", *words]) == 2 and cause in capsys.readouterr().err


def test_the_competitions_list_of_files(files, tmp_path):
    (folder := tmp_path / "vnnlib").mkdir()
    listed = "[('f', 'onnx/f.onnx'), ('g', 'onnx/g.onnx')]"
    instance = ["v1", "test", listed, pair(folder, FIXED, relation="(isomorphic-to f)")]
    scripts = Path(__file__).parents[2] / "scripts" / "vnncomp"
    subprocess.run([scripts / "prepare_instance.sh", *instance], check=True)
    command = [scripts / "run_instance.sh", *instance, tmp_path / "r", "30"]
    subprocess.run(command, check=True, env={**os.environ, "PYTHON": sys.executable})
    assert (tmp_path / "r").read_text() == WITNESS


def test_files_that_do_not_match_the_declarations(files, tmp_path):
    (f, g), same = files, shutil.copy(files[0], tmp_path / "copy.onnx")
    wide = export_onnx(dense(3, 1), torch.zeros(1, 3), tmp_path / "wide.onnx")
    assert kr.verify([f, same], pair(tmp_path, FIXED)).verdict == "unsat"
    for relation, given, cause in (
        ("(equal-to f)", [f, g], "declares g equal to another network"),
        ("(equal-to f)", [], "the number of files is 0; give one for f,"),
        ("(isomorphic-to f)", f, "give one for each of f, g"),
        ("", {"f": f}, "no file is given for its network g"),
        ("", {"f": f, "h": g}, "no network 'h'"),
        ("", [f, wide], "its network g has 2 inputs and 1 outputs, but"),
        ("", "[('f', 'a.onnx'), 3]", "neither a file nor a list"),
        ("(equal-to g)", f, "name of an earlier network"),
        ("(equal-to f) (isomorphic-to f)", f, "at most one"),
        ("(equal-to f) (declare-input E real [1])", f, "make them agree"),
        ("(declare-input A real [1])", f, "new name"),
    ):
        with pytest.raises(ValueError, match=cause):
            kr.verify(given, pair(tmp_path, FIXED, relation=relation))
    with pytest.raises(TypeError, match="path of an ONNX file"):
        kr.verify(dense(2, 1), pair(tmp_path, FIXED))
    with pytest.raises(ValueError, match=r"C\[1\] needs a lower and an upper bound"):
        kr.verify(f, pair(tmp_path, SAME[:3]))
    (tmp_path / "p.vnnlib").write_text("(declare-const X_0 Real)(assert (= X_0 0))")
    with pytest.raises(ValueError, match="about one network"):
        kr.verify(files, tmp_path / "p.vnnlib")


def test_the_standards_own_examples():
    folder = zoo().DATA / "vnncomp_recent" / "2026_vnnlib2_syntax"
    for name in ("acc", "intermediate_nodes", "single_network"):
        assert read_vnnlib(folder / f"{name}.vnnlib").cases
    with pytest.raises(ValueError, match=r"A\[1\] needs a lower and an upper bound"):
        read_vnnlib(folder / "multiple_networks.vnnlib")
