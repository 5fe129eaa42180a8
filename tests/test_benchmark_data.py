"""The benchmarks read public repositories' own layouts, and keep up with the package."""

import numpy as np
import pytest
import torch
from benchmarks import __main__ as benchmarks
from benchmarks import parts
from benchmarks.common import instances, public_networks
from benchmarks.common.cases import Case
from benchmarks.common.command import parser

from tests.support import dense


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    monkeypatch.setenv("KRELU_CHECKOUTS", "")
    parser("").parse_args(["--checkout", str(tmp_path)])
    return tmp_path


def test_a_case_and_its_reference(checkout):
    with pytest.raises(SystemExit, match="alpha-beta-CROWN"):
        public_networks.load("mnist_1x20")
    model, images = dense(784, 20, 10), torch.rand(4, 1, 28, 28)
    torch.save({"state_dict": [model.state_dict()]}, checkout / "mnist_2_20.pth")
    (folder := checkout / "datasets/eran/mnist_eran").mkdir(parents=True)
    np.save(folder / "X_eran.npy", images.numpy())
    np.save(folder / "y_eran.npy", np.arange(4))
    case = Case.load("mnist_1x20")
    torch.testing.assert_close(case.model(case.images), model(images.flatten(1)))
    assert (case.reference["crown"] <= case.reference["attack"]).all()
    assert (case.reference["attack"] - case.reference["crown"]).nanmedian() < 1


def test_a_competitions_instances(checkout):
    (folder := checkout / "benchmarks/toy").mkdir(parents=True)
    (folder / "toy_instances.csv").write_text("a.onnx,b.vnnlib,60\n\n")
    (folder / "a.onnx").touch()
    (instance,) = instances.matching(["toy"])
    assert instance.network.endswith("a.onnx") and instance.property.endswith("b.vnnlib.gz")


@pytest.mark.parametrize("name", benchmarks.FILES)
def test_each_benchmark_is_listed_and_starts(name, monkeypatch, capsys):
    if name in ("model_families", "size"):
        pytest.importorskip("torchvision")
    assert f"\n  {name} " in benchmarks.listing()
    monkeypatch.setattr("sys.argv", ["benchmarks", name, "--help"])
    with pytest.raises(SystemExit, match="0"):
        benchmarks.main()
    assert f"run benchmark {name}" in capsys.readouterr().out


@pytest.mark.parametrize("name", parts.PARTS)
def test_what_switches_a_part_off_still_exists(name):
    with parts.PARTS[name].off():
        pass


def test_instances_of_several_networks(checkout):
    (folder := checkout / "benchmarks/toy/2.0").mkdir(parents=True)
    (folder / "instances.csv").write_text("\"[('f', 'a.onnx'), ('g', 'b.onnx')]\",p.vnnlib,60\n")
    (instance,) = instances.matching(["toy/2.0/"])
    assert instance.network == {"f": f"{folder}/a.onnx.gz", "g": f"{folder}/b.onnx.gz"}
