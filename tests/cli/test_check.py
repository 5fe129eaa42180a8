"""``krelu check`` replays what ``--proofs`` has written."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn

import krelu_torch as kr
from krelu_torch._checker import checker
from krelu_torch._cli.main import main
from tests.cli.test_certify import run, work  # noqa: F401
from tests.cli.test_reporting import COMMAND
from tests.depth import cases
from tests.support import dense, export_onnx


def test_it_prints_the_checker_as_it_is(capsysbinary):
    assert main(["check", "--print-checker"]) == 0
    assert capsysbinary.readouterr().out == Path(checker.__file__).read_bytes()


def test_a_folder_without_proofs_does_not_pass(tmp_path, capsys):
    assert main(["check", str(tmp_path)]) == main(["check", str(tmp_path / "missing")]) == 1
    assert "missing" in capsys.readouterr().out


@pytest.mark.skipif(os.name == "nt", reason="Windows reports a closed pipe as another error")
@pytest.mark.parametrize("word", cases(["missing"], ["missing", "--print-checker"]))
def test_a_closed_pipe_ends_it_quietly_and_is_no_success(word):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "wb") as pipe:
        command = [sys.executable, "-m", "krelu_torch", "check", word]
        ended = subprocess.run(command, stdout=pipe, stderr=subprocess.PIPE, check=False)
    assert (ended.returncode, ended.stderr) == (141, b"")


@pytest.mark.parametrize("words", [[], ["folder", "--print-checker"]])
def test_it_takes_a_folder_or_prints_the_checker(words, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["check", *words])
    assert "--print-checker" in capsys.readouterr().err


@pytest.mark.usefixtures("work")
def test_the_proofs_of_a_resumed_run_check(capsys):
    assert run(f"{COMMAND} --data data.csv --images 2:12 --out r") == 0
    assert run(f"{COMMAND} --data data.csv --images 2:12 --out r --proofs p") == 0
    names = {f"{r['index']}.proof" for r in kr.Report.load("r").records() if r["margin"] > 0}
    assert {file.name for file in Path("p").glob("*.proof")} == names != set()
    capsys.readouterr()
    assert main(["check", "p"]) == 0
    printed = capsys.readouterr().out
    assert all(name in printed for name in names)
    alone = [sys.executable, shutil.copy(checker.__file__, "."), "p"]
    assert subprocess.run(alone, capture_output=True, text=True, check=True).stdout == printed
    Path("p/network.onnx").rename("-own.onnx")
    assert main(["check", "p"]) == 1 and main(["check", "p", "--network=-own.onnx"]) == 0
    Path("p", names.pop()).write_bytes(b"damaged")
    assert main(["check", "p", "--network=-own.onnx"]) == 1


@pytest.mark.parametrize("activation", [nn.ReLU, nn.Sigmoid])
def test_unsat_has_a_proof_or_says_why_not(activation, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    export_onnx(dense(1, 4, 1, activation=activation), torch.zeros(1, 1), "f.onnx")
    Path("p.vnnlib").write_text(
        "(declare-const X_0 Real) (declare-const Y_0 Real)"
        "(assert (>= X_0 -1)) (assert (<= X_0 1)) (assert (>= Y_0 50))"
    )
    assert main(["verify", "f.onnx", "p.vnnlib", "--proofs", "p"]) == 0
    (out, error), has_none = capsys.readouterr(), activation is nn.Sigmoid
    assert out == "unsat\n" and ("no proof is exported" in error) == has_none
    assert main(["check", "p"]) == has_none
