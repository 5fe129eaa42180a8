"""Perturbations in loaders, results files, the metric, the command line and the plots."""

import pickle

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import krelu_torch as kr
from krelu_torch._cli.main import main
from tests.perturbations.test_changes import bytes_of, classifier, tinted
from tests.support import export_onnx

CHANGES = {
    "list": (
        {"perturbation": [kr.Contrast(0.9), kr.Brightness(0.8)]},
        "--perturbation contrast=0.9 brightness=0.8",
    ),
    "rotation": ({"perturbation": kr.Rotation(40)}, "--perturbation rotation=40"),
    "patch": ({"perturbation": kr.Patch(1)}, "--perturbation patch=1"),
    "pixels": ({"eps": 1, "norm": 0}, "--eps 1 --norm 0"),
    "top 2": (
        {"perturbation": kr.Blur(3, 3), "ensure": kr.TopK(2)},
        "--perturbation blur=3,3 --top-k 2",
    ),
}


@pytest.fixture
def case():
    model, images = classifier(2), bytes_of(6, 3, 5, 6)
    model[3][2].bias.data -= model(images).mean(0).detach()
    labels = model(images).argmax(1)
    labels[0] = model(images)[0].argmin()
    return kr.wrap(model, images, domain=(0, 1)), images, labels


@pytest.mark.parametrize("name", CHANGES)
def test_each_way_in_gives_the_same_verdicts(name, case, tmp_path, steady_clock):
    (net, images, labels), (change, flags), out = case, CHANGES[name], tmp_path / "r"
    loader = DataLoader(TensorDataset(images, labels), 4)
    report = kr.certify(net, loader, **change, workers=1, out=out)
    assert report.status[0] == "misclassified" and not report.reasons
    for again in (kr.Report.load(out), pickle.loads(pickle.dumps(report))):
        assert str(again) == str(report) and again.parameters.keys() == report.parameters.keys()
        assert all(torch.equal(again.parameters[i], own) for i, own in report.parameters.items())
    assert kr.certify(net, images, labels, **change, out=out).records() == report.records()
    with pytest.raises(ValueError, match=r"another .*perturbation"):
        kr.certify(net, images, labels, perturbation=kr.Rotation(41), out=out)
    for budget in (None, 1000):
        metric = kr.CertifiedAccuracy(net, method="auto", time_budget=budget, **change)
        metric.update(images, labels)
        assert metric.compute() == pytest.approx(report.certified_accuracy)
    export_onnx(net.model, images[:1], tmp_path / "m.onnx")
    np.savez(tmp_path / "d.npz", images=images.numpy(), labels=labels.numpy())
    files = f"{tmp_path}/m.onnx --data {tmp_path}/d.npz --out {tmp_path}/cli"
    assert not main(f"certify {files} --domain 0 1 --workers 1 {flags}".split())
    assert kr.Report.load(tmp_path / "cli").status == report.status


def test_a_file_knows_a_transform_by_what_it_computes(case, tmp_path):
    (net, images, labels), options = case, {"method": "ibp", "out": tmp_path / "r"}
    for _ in range(2):
        kr.certify(net, images, labels, perturbation=kr.Transform(tinted, [1, 0], 1), **options)
    for other in (
        kr.Transform(tinted, [1, 0], 2),
        kr.Transform(lambda x, p: tinted(x, p) / 2, [1, 0], 1),
    ):
        with pytest.raises(ValueError, match="another perturbation"):
            kr.certify(net, images, labels, perturbation=other, **options)


@pytest.mark.parametrize("change", [kr.Rotation(3), kr.Patch(1)], ids=repr)
def test_workers_take_them(case, change):
    options = {"perturbation": change, "timeout": 60, "attack": False}
    alone, shared = (kr.certify(*case, **options, workers=count) for count in (1, 2))
    assert alone.status == shared.status and not shared.reasons and "branch" in shared.decided_by


@pytest.mark.parametrize(
    "flags", ["rotation", "spin=3", "patch=1.5", "rotation=1,2", "blur=1 --eps 1"]
)
def test_the_command_line_names_what_it_takes(flags, capsys):
    with pytest.raises(SystemExit) as stopped:
        main(f"certify m.onnx --data d.npz --perturbation {flags}".split())
    assert stopped.value.code == 2 and "--perturbation" in capsys.readouterr().err


def test_the_plots_show_the_parameters_and_the_amounts(case, steady_clock):
    pytest.importorskip("matplotlib").use("agg")
    from krelu_torch import plots

    report = kr.certify(*case, perturbation=kr.Rotation(170), workers=1)
    index, angle = next(iter(report.parameters.items()))
    caption = plots.counterexamples(report).get_xticklabels()[0].get_text()
    assert caption.startswith(f"image {index}") and caption.endswith(f"degrees {angle.item():.3g}")
    ax = plots.accuracy_against_amount(*case, perturbation=kr.Rotation, amounts=[170, 0], workers=1)
    assert ax.get_xlabel() == "rotation (degrees)"
    assert ax.lines[-1].get_xydata().tolist() == [[0, 5 / 6], [170, report.certified_accuracy]]


def test_a_file_knows_a_transform_on_every_image(tmp_path):
    images, options = (
        torch.tensor([[0.3], [0.8]]),
        {"ensure": kr.Within(0.05), "out": tmp_path / "r"},
    )
    high, low = (kr.Transform(lambda x, p, k=k: x - (x > k) * p, 0, 0.3) for k in (0.9, 0.5))
    assert kr.certify(torch.nn.ReLU(), images, perturbation=high, **options).certified.all()
    with pytest.raises(ValueError, match="another perturbation"):
        kr.certify(torch.nn.ReLU(), images, perturbation=low, **options)


@pytest.mark.parametrize("mean", [0.1307, 0.456, 0.406])
def test_black_is_black_again_after_normalising(mean):
    images = (torch.zeros(1, 1, 2, 2) - mean) / 0.3081
    net = kr.wrap(torch.nn.Flatten(), images, normalized=(mean, 0.3081))
    background = kr.Transform(lambda x, p: x + (x == 0) * p[:, :, None, None], 0, 0.5)
    report = kr.certify(net, images, perturbation=background, ensure=kr.Within(0.1))
    assert report.status == ["falsified"]


def test_what_could_mislead_or_take_too_long_is_named():
    model, images = torch.nn.Flatten(), torch.rand(1, 8, 8, 4)
    with pytest.warns(UserWarning, match="read as 8 channels"):
        kr.certify(
            kr.wrap(model, images, domain=(0, 1)), images, eps=1, norm=0, ensure=kr.Within(2)
        )
    with pytest.raises(ValueError, match="put it first"):
        kr.certify(
            model,
            torch.rand(1, 3, 128, 128),
            perturbation=[kr.Brightness(0.1), kr.Rotation(30)],
            ensure=kr.Within(2),
        )
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="drawn at random"):
        noisy = kr.Transform(lambda x, p: x + rng.random() * p, 0, 1)
        kr.certify(model, torch.rand(1, 2), perturbation=noisy)
