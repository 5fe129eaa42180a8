import gzip
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from torch import nn

import krelu_torch as kr
from krelu_torch._cli.main import main
from tests.support import dense, export_onnx


def factory():
    return nn.Sequential(nn.Conv2d(1, 2, 2), nn.ReLU(), nn.Flatten(), dense(18, 3))


@pytest.fixture
def work(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model, pixels = factory(), torch.randint(256, (12, 1, 4, 4))
    model[-1][0].bias.data -= model((pixels / 255 - 0.5) / 0.25).mean(0).detach()
    labels = model((pixels / 255 - 0.5) / 0.25).argmax(1)
    np.savetxt("data.csv", torch.cat([labels[:, None], pixels.flatten(1)], 1), "%d", ",")
    np.savez("data.npz", images=pixels[:, 0].to(torch.uint8), labels=labels)
    torch.save(model.state_dict(), "weights.pt")
    return model, pixels / 255, labels


OPTIONS = "--eps 5/255 --domain 0 1 --mean 0.5 --std 0.25 --method crown"
FACTORY = "tests.cli.test_certify:factory"


def run(line):
    return main(["certify", *line.split()])


def test_every_model_and_data_format_gives_the_librarys_result(work, capsys):
    model, images, labels = work
    export_onnx(model, images[:1], "model.onnx")
    torch.export.save(torch.export.export(model, (images[:2],)), "model.pt2")
    save_file(model.state_dict(), "weights.safetensors")
    for name in ("model.pt2", "weights.safetensors"):
        Path(f"{name}.gz").write_bytes(gzip.compress(Path(name).read_bytes()))
    net = kr.wrap(model, images[:1], domain=(-2, 2))
    expected = kr.certify(net, (images - 0.5) / 0.25, labels, eps=20 / 255, method="crown")
    assert {"certified", "falsified"} <= set(expected.status)
    sources = [
        "model.onnx --data data.csv",
        "model.pt2 --data data.npz",
        "model.pt2.gz --data data.npz",
        f"{FACTORY} --weights weights.safetensors.gz --data data.csv",
        f"{FACTORY} --weights weights.pt --data data.csv",
    ]
    for number, source in enumerate(sources):
        assert run(f"{source} {OPTIONS} --images 2:12 --out {number}.jsonl") == 0
        report = kr.Report.load(f"{number}.jsonl")
        assert report.status == expected.status[2:] and report.records()[0]["index"] == 2
        torch.testing.assert_close(report.margin, expected.margin[2:], atol=1e-4, rtol=0)
        assert capsys.readouterr().out == f"{report}\n"


class Trap:
    def __reduce__(self):
        return os.mkdir, ("sprung",)


def test_nothing_is_unpickled_unless_told_to(work, capsys):
    model, images, _ = work
    torch.save({"weights": Trap()}, "trap.pt")
    torch.export.save(torch.export.export(model, (images[:1],)), "good.pt2")
    with zipfile.ZipFile("good.pt2") as good, zipfile.ZipFile("trap.pt2", "w") as bad:
        for name in good.namelist():
            bad.writestr(name, pickle.dumps(Trap()) if "sample_inputs" in name else good.read(name))
    torch.save(model, "whole.pt")
    for source in (f"{FACTORY} --weights trap.pt", "trap.pt2", "whole.pt"):
        assert run(f"{source} --data data.csv {OPTIONS}") == 2
        assert "--allow-pickle" in capsys.readouterr().err and not os.path.exists("sprung")
    assert run(f"whole.pt --allow-pickle --data data.csv {OPTIONS}") == 0


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("missing.onnx --data data.csv --eps 0.1", "missing.onnx"),
        ("nowhere:factory --data data.csv --eps 0.1", "nowhere"),
        ("weights.pt --data data.csv --eps 0.1", "--weights"),
        (f"{FACTORY} --data nothing --eps 0.1", "CIFAR10"),
        (f"{FACTORY} --data data.csv --eps -1", "negative"),
        (f"{FACTORY} --data data.csv --eps 1 --images 50:60", "range"),
        (f"{FACTORY} --data data.csv --eps 1 --mean 1 2 3", "--mean"),
        (f"{FACTORY} --data data.csv --eps 1 --out data.csv", "results file"),
    ],
)
def test_bad_input_is_one_line(work, capsys, line, cause):
    assert run(line) == 2
    error = capsys.readouterr().err
    assert cause in error and error.count("\n") == 1
