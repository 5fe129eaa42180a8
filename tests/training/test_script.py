import gzip
import sys

import numpy as np
import pytest
import torch
import torchvision
import train


@pytest.fixture
def folder(tmp_path):
    random = np.random.default_rng(0)
    for stem in ("train", "t10k"):
        for kind, array in (
            ("images-idx3", random.integers(256, size=(32, 28, 28))),
            ("labels-idx1", np.arange(32) % 10),
        ):
            head = bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes()
            (tmp_path / f"{stem}-{kind}-ubyte.gz").write_bytes(
                gzip.compress(head + array.astype(np.uint8).tobytes())
            )
    return tmp_path


def run(monkeypatch, folder, out, *more):
    options = [
        "--data-folder",
        str(folder),
        "--epochs",
        "3",
        "--batch",
        "16",
        "--width",
        "2",
        "--out",
        str(out),
    ]
    monkeypatch.setattr(sys, "argv", ["train.py", "mnist", *options, *more])
    return train.main()


def test_a_run_that_is_cut_off_resumes_to_the_same_weights(monkeypatch, folder, capsys):
    assert run(monkeypatch, folder, folder / "whole") == 0
    save = torch.save

    def dying(state, path):
        if len(state["history"]) == 2:
            path.write_bytes(b"half")
            raise KeyboardInterrupt
        save(state, path)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(torch, "save", dying)
        run(patch, folder, folder / "cut")
    assert run(monkeypatch, folder, folder / "cut") == 0
    assert "resuming after epoch 1" in capsys.readouterr().out
    whole, cut = (torch.load(folder / name / "checkpoint.pt")["model"] for name in ("whole", "cut"))
    torch.testing.assert_close(whole, cut)
    train.network((1, 28, 28), 2).load_state_dict(cut)
    assert (folder / "cut" / "accuracy.png").stat().st_size > 1000
    assert run(monkeypatch, folder, folder / "cut", "--eps", "0.3") == 2


def test_without_a_network_it_says_so(monkeypatch, tmp_path, capsys):
    def offline(self):
        raise RuntimeError("Error downloading")

    monkeypatch.setattr(torchvision.datasets.MNIST, "download", offline)
    assert run(monkeypatch, tmp_path, tmp_path) == 2
    assert "--data-folder" in capsys.readouterr().err
