"""Data that is normalised already, or laid out in another way than the default."""

from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
from PIL import Image
from torch import nn

import krelu_torch as kr
from krelu_torch._cli.main import main
from tests.support import Apply, dense, export_onnx

MEAN, STD = torch.tensor([0.5, 0.4, 0.3])[:, None, None], 0.25


@pytest.fixture
def work(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model, pixels = nn.Sequential(nn.Flatten(), dense(12, 4)), torch.randint(256, (60, 3, 2, 2))
    pixels[:, 0, 0, 0] = 0
    model[-1][0].bias.data -= model(pixels / 255).mean(0).detach()
    export_onnx(model, pixels[:1] / 255, "m.onnx")
    return model, pixels, model(pixels / 255).argmax(1)


def run(line):
    assert main(["certify", "m.onnx", "--method", "ibp", *line.split()]) == 0


@pytest.mark.parametrize("flag", ["--label-last", "--channels-first", "--classes"])
def test_a_misreading_names_its_flag(work, capsys, flag):
    _, pixels, labels = work
    data, mend, colour_last = "d.csv", flag, pixels.permute(0, 2, 3, 1)
    if flag == "--classes":
        data, mend = "folder", "--classes names"
        np.savetxt("names", list("abcd"), "%s")
        for index in labels.nonzero()[:, 0].tolist():
            (folder := Path(data, "abcd"[labels[index]])).mkdir(parents=True, exist_ok=True)
            Image.fromarray(colour_last[index].byte().numpy()).save(folder / f"{index}.png")
    elif flag == "--label-last":
        np.savetxt(data, torch.cat([colour_last.flatten(1), labels[:, None]], 1), "%d", ",")
    else:
        np.savetxt(data, torch.cat([labels[:, None], pixels.flatten(1)], 1), "%d", ",")
    run(f"--data {data} --eps 0")
    assert f"Try {flag}," in capsys.readouterr().err
    run(f"--data {data} --eps 0 {mend} --out r")
    assert not capsys.readouterr().err and kr.Report.load("r").clean_accuracy == 1


def test_normalised_data_gives_the_verdicts_of_its_pixels(work, capsys):
    _, pixels, _ = work
    np.save("pixels.npy", pixels / 255)
    np.save("normalised.npy", (pixels / 255 - MEAN) / STD)
    run("--data pixels.npy --eps 0.03 --domain 0 1 --mean 0.5 0.4 0.3 --std 0.25 --out a")
    run("--data normalised.npy --eps 0.03 --domain 0 1 --normalized .5,.4,.3 .25,.25,.25 --out b")
    run("--data normalised.npy --eps 0.03 --normalized no")
    assert not capsys.readouterr().err
    assert kr.Report.load("a").status == kr.Report.load("b").status
    run("--data normalised.npy --eps 0.03")
    assert "--normalized" in capsys.readouterr().err


def test_one_of_several_outputs(tmp_path):
    x = torch.rand(2, 3)
    path = export_onnx(Apply(lambda x: (x.sin(), -x)), x[:1], tmp_path / "m.onnx")
    with pytest.raises(ValueError, match="output="):
        kr.load_onnx(path)
    torch.testing.assert_close(
        kr.load_onnx(path, output=onnx.load(path).graph.output[1].name)(x), -x
    )
