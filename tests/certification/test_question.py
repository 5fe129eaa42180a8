"""What is certified is what the user means: the units, the regions, the classes and the data."""

import itertools
import math
import shutil
import warnings
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset
from torchvision.transforms import Compose, Normalize

import krelu_torch as kr
from tests.support import Apply, by_hand, dense

MEAN, STD = torch.tensor([0.5, 0.4, 0.3]), torch.tensor([0.5, 0.25, 0.1])
NORMALISE = Normalize(MEAN, STD)


def task():
    model, x = nn.Sequential(nn.Flatten(), dense(12, 8, 3)), torch.rand(12, 3, 2, 2)
    model[-1][-1].bias.data -= model(NORMALISE(x)).mean(0).detach()
    return model, x, model(NORMALISE(x)).argmax(1)


@pytest.mark.parametrize(("norm", "eps"), [(math.inf, 0.03), (2, 0.06), (1, 0.1)])
def test_eps_is_in_pixels(norm, eps):
    model, x, labels = task()
    inside = Apply(lambda x, f: f((x - MEAN[:, None, None]) / STD[:, None, None]), model)
    inside, z = kr.wrap(inside, x, domain=(0, 1)), NORMALISE(x)
    net = kr.wrap(model, z, domain=(0, 1), normalized=NORMALISE)
    for method in ("crown", "alpha-crown", "lp-last"):
        ours, theirs = (
            n.margins(kr.Ball(c, eps, norm), labels, method) for n, c in ((net, z), (inside, x))
        )
        torch.testing.assert_close(ours, theirs, atol=5e-3, rtol=0)
    report, expected = (kr.certify(n, c, eps=eps, norm=norm) for n, c in ((net, z), (inside, x)))
    assert report.status == expected.status and {"certified", "falsified"} <= set(report.status)
    assert (report.eps, report.units, report.norm, report.method) == (eps, "pixels", norm, "auto")
    for index, point in report.counterexamples.items():
        assert ((point - z[index]) * STD[:, None, None]).norm(p=norm) <= eps * (1 + 1e-6)
        assert model(point[None]).argmax() != labels[index]


def test_doubt_about_the_units_is_voiced():
    model, x, labels = task()
    data = TensorDataset(x, labels)
    data.transform = Compose([NORMALISE])
    for images, sign in ((NORMALISE(x), "standardised"), (Subset(data, [0]), "Normalize")):
        with pytest.warns(UserWarning, match=sign):
            kr.certify(model, images, eps=0, method="ibp")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        kr.certify(model, x, eps=0, method="ibp")
        kr.certify(kr.wrap(model, x, normalized=False), NORMALISE(x), eps=0, method="ibp")
    with pytest.raises(ValueError, match=r"normalized=\(mean, std\)"):
        kr.certify(kr.wrap(model, x, domain=(0, 1)), NORMALISE(x), eps=0)


@given(st.integers(0, 1000))
def test_an_eps_for_each_channel_is_the_box_it_spans(seed):
    torch.manual_seed(seed)
    model, x = nn.Sequential(nn.Flatten(), nn.Linear(3, 2)), torch.rand(3, 3, 1, 1)
    eps, logits = torch.rand(1, 3, 1, 1) / 2, model(x).detach()
    truth = logits.diff()[:, 0].abs() - model[1].weight.diff(dim=0).abs()[0] @ eps.flatten()
    for report in (
        kr.certify(model, x, eps=eps),
        kr.certify(model, DataLoader(x, 2), eps=eps),
        kr.certify(model, kr.Ball(x, eps)),
        kr.certify(model, kr.Box(x - eps, x + eps)),
    ):
        assert report.status == ["certified" if m > 0 else "falsified" for m in truth]
        assert all(
            ((p - x[i]).abs() <= eps + 1e-7).all() for i, p in report.counterexamples.items()
        )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"eps": torch.rand(3, 1, 1)}, "each image or one for each input"),
        ({"eps": torch.rand(1, 3, 1, 1), "norm": 2}, "norm"),
        ({"eps": torch.rand(1, 4, 1, 1)}, "broadcast"),
        ({}, "eps is missing"),
    ],
)
def test_an_unclear_eps_is_refused(options, cause):
    model, x, _ = task()
    with pytest.raises((ValueError, TypeError), match=cause):
        kr.certify(model, x[:3], **options)


@pytest.mark.parametrize(
    "head",
    [
        lambda y: y.sigmoid().clamp(1e-7, 1 - 1e-7),
        lambda y: (y.tanh() + 1) / 2,
        lambda y: (y + 0.5).relu() - (y - 0.5).relu(),
        lambda y: torch.cat([0 * y, y], 1).softmax(1)[:, 1],
        lambda y: torch.cat([y, 2 * y], 1).sigmoid() @ torch.full((2, 1), 0.5),
    ],
)
def test_a_probability_is_cut_at_one_half(head):
    model = nn.Sequential(by_hand(([[1.0]], [0])), Apply(head))
    report = kr.certify(model, torch.tensor([[-1.0], [1], [0.05]]), [0, 1, 1], eps=0.1)
    assert report.status == ["certified", "certified", "falsified"]


def test_a_threshold_is_asked_for_and_used():
    x = torch.tensor([[0.5], [1.0], [1.5]])
    with pytest.raises(ValueError, match="threshold"):
        kr.certify(Apply(torch.exp), x, eps=0.1)
    for head in (torch.exp, torch.sigmoid):
        net = kr.wrap(Apply(head), x, threshold=float(head(torch.tensor(1.05))))
        assert kr.certify(net, x, [0, 0, 1], eps=0.1).certified.tolist() == [True, False, True]


def test_a_class_for_each_pixel_is_refused():
    for model, x in ((nn.Conv2d(1, 2, 1), (1, 1, 2, 2)), (nn.Conv1d(2, 1, 1), (1, 2, 5))):
        with pytest.raises(kr.UnsupportedModelError, match="each pixel"):
            kr.certify(model, torch.rand(x), eps=0.1)


@pytest.mark.parametrize(
    ("pack", "output"),
    [
        (lambda y: (y.sin(), y), 1),
        (lambda y: {"aux": -y, "out": y}, "out"),
        (lambda y: [[-y]], lambda parts: -parts[0][0]),
        (lambda y: SimpleNamespace(hidden=-y, logits=y), None),
    ],
)
def test_the_logits_are_picked(pack, output):
    model, x, _ = task()
    net = kr.wrap(nn.Sequential(model, Apply(pack)), x, output=output)
    assert kr.certify(net, x, eps=0.2).status == kr.certify(model, x, eps=0.2).status


def test_any_iterable_gives_the_same(tmp_path):
    model, x, labels = task()
    loader, expected = (
        DataLoader(TensorDataset(x, labels), 5),
        kr.certify(model, x, labels, eps=0.1),
    )
    for number, make in enumerate(
        [
            lambda: itertools.islice(loader, 3),
            lambda: list(loader),
            lambda: (x, labels),
            lambda: list(loader.dataset),
            lambda: ({"pixel_values": a, "labels": b, "id": b + 9} for a, b in loader),
        ]
    ):
        for out in (None, tmp_path / str(number), tmp_path / str(number)):
            assert kr.certify(model, make(), eps=0.1, out=out).status == expected.status
    with pytest.raises(ValueError, match="fine_label"):
        kr.certify(model, [{"img": x, "fine_label": labels}], eps=0.1)


def test_images_a_rounding_outside_the_domain():
    net, x = kr.wrap(dense(2, 2), torch.zeros(1, 2), domain=(0, 1)), torch.tensor([[-3e-8, 1.0]])
    assert kr.certify(net, x, eps=0).status == ["certified"]
    with pytest.raises(ValueError, match="outside the domain"):
        kr.certify(net, x - 1e-4, eps=0)


def test_a_file_is_refused_for_a_network_that_differs_anywhere(tmp_path):
    model, x, _ = task()
    kr.certify(model, x, eps=0.01, out=tmp_path / "r")
    model[1][1] = nn.Hardtanh(0, 1e3)
    with pytest.raises(ValueError, match="another model"):
        kr.certify(model, x, eps=0.01, out=tmp_path / "r")


def test_a_file_of_the_release_resumes(tmp_path):
    path = Path(shutil.copy(Path(__file__).with_name("released.jsonl"), tmp_path))
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-1]))
    kept, model = path.read_text(), by_hand(([[1]], [0]), ([[0], [1]], [0.5, 0]))
    x, labels = torch.tensor([[0.125], [0.25], [0.75], [1.0]]), [0, 0, 1, 0]
    # This one has the same weights, and agrees at the one input that version 1 stores.
    other = nn.Sequential(model[0], Apply(lambda y: 9 * y.relu()), model[2])
    with pytest.raises(ValueError, match="another model"):
        kr.certify(other, x, labels, eps=0.125, out=path)
    report = kr.certify(model, x, labels, eps=0.125, out=path)
    assert report.status == kr.Report.load(path).status == ["certified"] * 3 + ["misclassified"]
    assert path.read_text().startswith(kept) and path.read_text().count("\n") == 5
