import gzip
import re
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import networks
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


def arguments(folder, out, *more):
    sizes = ["--epochs", "3", "--batch", "16", "--width", "1", "--certify", "0"]
    return ["mnist", "--data-folder", str(folder), *sizes, "--out", str(out), *more]


def run(monkeypatch, *options):
    monkeypatch.setattr(sys, "argv", ["train.py", *arguments(*options)])
    return train.main()


def stored(out):
    return torch.load(out / "checkpoint.pt")


def test_a_run_that_is_killed_resumes_to_the_same_weights(monkeypatch, folder, capsys):
    """The kill comes while the second checkpoint is half written."""
    script = """
        import os, signal, torch, train
        save = torch.save
        def dying(state, path):
            save(state, path)
            if len(state["history"]) == 2:
                os.truncate(path, 100)
                os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        torch.save = dying
        torch.set_num_threads(1)
        train.main()
    """
    more = ["--loss", "mtl-ibp", "--warmup-weight", "0.5", "--l1-weight", "1e-5", "--augment"]
    command = [
        sys.executable,
        "-c",
        textwrap.dedent(script),
        *arguments(folder, folder / "cut", *more),
    ]
    assert subprocess.run(command, cwd=Path(train.__file__).parent, timeout=120).returncode != 0
    assert run(monkeypatch, folder, folder / "whole", *more) == 0
    assert run(monkeypatch, folder, folder / "cut", *more) == 0
    assert "resuming after epoch 1" in capsys.readouterr().out
    torch.testing.assert_close(stored(folder / "whole")["model"], stored(folder / "cut")["model"])
    networks.small((1, 28, 28), 1).load_state_dict(stored(folder / "cut")["model"])
    assert (folder / "cut" / "accuracy.png").stat().st_size > 1000
    assert run(monkeypatch, folder, folder / "cut", *more, "--eps", "0.3") == 2
    assert "'eps': 0.1" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("version", "options"), [(1, "--method ibp"), (2, "--loss mtl-ibp --augment")]
)
def test_a_checkpoint_of_a_release_resumes(version, options, monkeypatch, folder, capsys):
    shutil.copy(Path(__file__).with_name(f"checkpoint_{version}.pt"), folder / "checkpoint.pt")
    before = stored(folder)
    assert run(monkeypatch, folder, folder, *options.split()) == 0
    after = stored(folder)
    assert before["version"] == version and "resuming after epoch 1" in capsys.readouterr().out
    assert after["history"][:1] == before["history"] and len(after["history"]) == 3
    assert after["optimiser"]["state"][0]["step"] == 3 * before["optimiser"]["state"][0]["step"]


def test_a_preset_gives_way_to_options_and_the_run_ends_with_a_report(monkeypatch, folder, capsys):
    more = ["--preset", "mnist-0.1", "--loss", "sabr", "--seconds", "0.2", "--certify", "3"]
    assert run(monkeypatch, folder, folder, *more, "--timeout", "0.1") == 0
    settings, history = stored(folder)["settings"], stored(folder)["history"]
    assert (settings["architecture"], settings["train_eps"], settings["batch"]) == ("cnn7", 0.2, 16)
    assert sum(entry["seconds"] for entry in history) >= 0.2
    assert re.search(r"images +3\b", capsys.readouterr().out)


def test_without_a_network_it_says_so(monkeypatch, tmp_path, capsys):
    def offline(self):
        raise RuntimeError("Error downloading")

    monkeypatch.setattr(torchvision.datasets.MNIST, "download", offline)
    assert run(monkeypatch, tmp_path, tmp_path) == 2
    assert "--data-folder" in capsys.readouterr().err
