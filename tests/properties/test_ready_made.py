"""``TopK``, ``Within``, ``MultiLabel`` and ``PerPixel``, against a grid and the MILP."""

import itertools
import math
from fractions import Fraction

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import krelu_torch as kr
from krelu_torch._api.certification import sparing
from krelu_torch._model.graph import ranks
from krelu_torch._model.graph.graph import Graph, Node
from krelu_torch._model.layers.base import BoundedLayer
from tests.depth import cases
from tests.support import Apply, assert_nothing_failed, by_hand, dense, grid_points, spying


def segmenter(seed, classes=3, side=3):
    body = dense(2, 10, classes * side * side, seed=seed)
    return nn.Sequential(body, nn.Unflatten(1, (classes, side, side)))


def top(k):
    return lambda y, own: (y >= y[:, own.argmax(), None]).sum(1) <= k


def kept(count):
    return lambda y, own: (y.argmax(1) == own.argmax(0)).flatten(1).sum(1) >= count


def sides(cut):
    return lambda y, own: ((y > cut) == (own > cut)).flatten(1).all(1)


#: A property, a model for it, the property in plain words, and the largest radius.
KINDS = {
    "top 2": (kr.TopK(2), lambda s: dense(2, 12, 6, seed=s), top(2), 2.5),
    "top 3": (kr.TopK(3), lambda s: dense(2, 8, 5, seed=s).append(nn.Softmax(1)), top(3), 3),
    "within": (
        kr.Within([0.3, 0.5]),
        lambda s: dense(2, 10, 8, 2, seed=s),
        lambda y, own: ((y - own).abs() <= torch.tensor([0.3, 0.5])).all(1),
        1,
    ),
    "logits": (kr.MultiLabel(), lambda s: dense(2, 12, 4, seed=s), sides(0), 0.8),
    "sigmoid": (
        kr.MultiLabel(),
        lambda s: dense(2, 9, 4, seed=s).append(nn.Sigmoid()),
        sides(0.5),
        1,
    ),
    "all pixels": (kr.PerPixel(), segmenter, kept(9), 0.15),
    "most pixels": (kr.PerPixel(0.75), lambda s: segmenter(s).append(nn.Softmax(1)), kept(7), 1),
    "one channel": (
        kr.PerPixel(0.8),
        lambda s: segmenter(s, 1),
        lambda y, own: ((y > 0) == (own > 0)).flatten(1).sum(1) >= 8,
        1,
    ),
}


@pytest.mark.parametrize("kind", KINDS)
@torch.no_grad()
def test_the_verdicts_are_those_of_a_grid_and_of_the_milp(kind, steady_clock):
    ensure, make, holds, most = KINDS[kind]
    seen = set()
    for seed in range(cases(1, 4)):
        model, x = make(seed), torch.randn(8, 2)
        eps = most * torch.linspace(0.05, 1, len(x))
        report = kr.certify(model, x, eps=eps, ensure=ensure, workers=1)
        exact = kr.certify(model, x, eps=eps, ensure=ensure, workers=1, method="milp", timeout=60)
        assert report.status == exact.status and not report.reasons and not report.trusted.any()
        for index, (center, own) in enumerate(zip(x[:, None], model(x), strict=True)):
            grid = grid_points(center - eps[index], center + eps[index], 101)[:, 0]
            if report.certified[index]:
                assert holds(model(grid), own).all()
            else:
                point = report.counterexamples[index][None]
                assert (point - center).abs().max() <= eps[index] + 1e-6
                assert not holds(model(point), own)
        seen.update(report.status)
    assert seen == {"certified", "falsified"}


@pytest.mark.parametrize("method", ["alpha-crown", "auto", "milp"])
def test_rivals_that_win_only_in_turn_leave_the_label_among_two(method):
    """Each rival passes the label on one side, so neither can be excused for good."""
    model, x = by_hand(([[0.0], [1], [-1], [0]], [0.5, 0, 0, -1])), torch.zeros(1, 1)
    with spying(sparing.Counting, "pose") as counted:
        report = kr.certify(model, x, eps=1, ensure=kr.TopK(2), method=method, workers=1)
    assert counted.called and report.status == ["certified"] and 0 < report.margin[0] <= 0.5
    assert kr.certify(model, x, eps=1, workers=1).status == ["falsified"]


def test_a_tie_counts_against_the_label_and_a_second_place_is_clean():
    model, x = by_hand(([[0.0]] * 4, [3.0, 2, 1, 1])), torch.zeros(3, 1)
    report = kr.certify(model, x, [0, 1, 2], eps=1, ensure=kr.TopK(3))
    assert report.status == ["certified", "certified", "misclassified"]
    assert report.clean_accuracy == 2 / 3 and "among the 3 largest of 4" in str(report)


@given(count=st.integers(1, 20), seed=st.integers(0, 999), sets=st.booleans())
def test_the_layers_find_the_value_of_a_rank(count, seed, sets):
    values = torch.randint(
        -4, 5, (30, count), generator=torch.Generator().manual_seed(seed)
    ).float()
    spare, start = seed % count, Graph((Node(BoundedLayer(), (), (count,)),)).resume(values)
    graph = (ranks.all_but if sets else ranks._of_rank)(start, spare).graph()
    assert torch.equal(graph(values).amin(1), values.sort().values[:, spare])


@pytest.mark.parametrize(("most_sets", "most_counted"), [(0, 256), (256, 3)])
@torch.no_grad()
def test_large_counts_stay_sound(monkeypatch, steady_clock, most_sets, most_counted):
    monkeypatch.setattr(ranks, "_MOST_SETS", most_sets)
    monkeypatch.setattr(sparing, "_MOST_COUNTED", most_counted)
    model, x = segmenter(1, side=4), torch.randn(10, 2)
    with spying(sparing.Counting, "pose") as counted:
        report = kr.certify(model, x, eps=0.45, ensure=kr.PerPixel(0.75), workers=1, timeout=3)
    assert_nothing_failed(report)
    assert counted.called and report.certified.any() and report.counterexamples
    for center in x[report.certified][:, None]:
        grid = grid_points(center - 0.45, center + 0.45, 101)[:, 0]
        assert kept(12)(model(grid), model(center)[0]).all()


def test_the_attack_breaks_many_pixels_at_once():
    model = nn.Sequential(nn.Conv2d(1, 6, 3, padding=1), nn.ReLU(), nn.Conv2d(6, 2, 1, bias=False))
    model[2].weight.data -= model[2].weight.data.mean(1, keepdim=True)
    x = torch.rand(3, 1, 24, 24)
    report = kr.certify(model, x, eps=0.5, ensure=kr.PerPixel(0.8), method="ibp", workers=1)
    assert report.status == ["falsified"] * 3
    for index, point in report.counterexamples.items():
        assert (
            model(point[None]).argmax(1) == model(x[index, None]).argmax(1)
        ).float().mean() < 0.8


@pytest.mark.parametrize(("share", "count"), [(0.55, 55), (0.07, 7), (0.551, 56), (1e-9, 1)])
def test_a_share_is_not_rounded_past_a_whole_number(share, count):
    model, masks = (
        nn.Unflatten(1, (1, 10, 10)),
        torch.arange(100) < torch.tensor([[count], [count - 1]]),
    )
    report = kr.certify(
        kr.wrap(model, torch.ones(1, 100), threshold=0),
        torch.ones(2, 100),
        masks.reshape(2, 10, 10),
        eps=0.1,
        ensure=kr.PerPixel(share),
    )
    assert report.status == ["certified", "misclassified"]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_within_is_exact_to_the_last_digit(dtype):
    """The tolerance is moved across the true error in steps of one rounding."""
    x, eps, target = torch.tensor([[1000.1]], dtype=dtype), 2**-7, 999.7
    error = Fraction(float(x)) + Fraction(eps) - Fraction(target)
    for steps in (-4096, -2, -1, 0, 1 << 24):
        tolerance = float(error) + steps * math.ulp(1000.0)
        report = kr.certify(
            Apply(lambda x: x * 1), x, [target], eps=eps, ensure=kr.Within(tolerance)
        )
        assert report.certified[0] == (steps > 0)


@pytest.mark.parametrize("kind", ["within", "logits", "most pixels"])
@torch.no_grad()
def test_labels_come_from_any_container_and_resume_from_a_file(kind, tmp_path):
    ensure, make, _, most = KINDS[kind]
    model, x = make(0), torch.randn(6, 2)
    y = model(x)
    labels = {"within": y.clone(), "logits": (y > 0).float(), "most pixels": y.argmax(1)}[kind]
    labels[0] = {"within": y[0] + 1, "logits": 1 - labels[0]}.get(kind, (labels[0] + 1) % 3)
    options = {"eps": most / 3, "ensure": ensure, "workers": 1}
    wanted = kr.certify(model, x, labels, **options, out=tmp_path / "r")
    assert wanted.status[0] == "misclassified" and "misclassified" not in wanted.status[1:]
    data, key = TensorDataset(x, labels), "mask" if kind == "most pixels" else "target"
    pair = [(x, labels)] if labels.shape == x.shape else (x, labels)
    for source in (data, DataLoader(data, 4), pair, [{"image": x, key: labels}]):
        assert kr.certify(model, source, **options).status == wanted.status
    assert str(kr.Report.load(tmp_path / "r")) == str(wanted)
    assert kr.certify(model, x, labels, **options, out=tmp_path / "r").records() == wanted.records()
    other = {"within": kr.Within([0.3, 0.6]), "most pixels": kr.PerPixel()}
    with pytest.raises(ValueError, match=r"another .*property"):
        changed = {"ensure": other.get(kind, kr.Within(1))}
        kr.certify(model, x, labels, **options | changed, out=tmp_path / "r")
    metric = kr.CertifiedAccuracy(model, most / 3, "auto", ensure=ensure)
    assert metric(x, labels) == pytest.approx(wanted.certified_accuracy)


def test_the_radius_of_a_regression_is_its_tolerance_over_its_slope():
    model = by_hand(([[2.0, -1]], [0.5]))
    lower, upper = kr.certified_radius(model, torch.randn(3, 2), ensure=kr.Within(0.6))
    assert ((lower > 0.1998) & (lower <= 0.2) & (upper >= 0.2 - 1e-6) & (upper < 0.2002)).all()


@pytest.mark.parametrize("kind", ["within", "sigmoid", "all pixels", "one channel"])
def test_the_loss_is_the_usual_one_at_the_worst_point_or_more(kind):
    ensure, make, _, _ = KINDS[kind]
    model, x = make(0), torch.randn(5, 2)
    net, y = kr.wrap(model, x), model(torch.randn(5, 2)).detach()
    labels, usual = {
        "within": (y, F.mse_loss),
        "sigmoid": (y.round(), F.binary_cross_entropy),
        "all pixels": (y.argmax(1) if y.dim() > 2 else y, F.cross_entropy),
        "one channel": ((y > 0).float(), F.binary_cross_entropy_with_logits),
    }[kind]
    clean = kr.certified_loss(net, x, labels, eps=0, ensure=ensure)
    assert clean.item() == pytest.approx(usual(model(x), labels).item(), rel=1e-4)
    corners = [x + 0.1 * torch.tensor(step) for step in itertools.product([-1, 1], repeat=2)]
    for method in ("ibp", "crown", kr.MtlIBP(1.0), kr.Sabr(1.0)):
        loss = kr.certified_loss(net, x, labels, eps=0.1, ensure=ensure, method=method)
        assert all(loss >= usual(model(corner), labels) for corner in corners)
        assert all(g.abs().sum() > 0 for g in torch.autograd.grad(loss, [*model.parameters()]))
    attacked = kr.certified_loss(net, x, labels, eps=0.1, ensure=ensure, method=kr.MtlIBP(0, 5))
    assert clean < attacked <= loss


@pytest.mark.parametrize(
    ("make", "labels", "message"),
    [
        (lambda: kr.TopK(0), None, "whole number of at least 1"),
        (lambda: kr.TopK(3), None, "holds for any input"),
        (lambda: kr.Within(-1), None, "not negative"),
        (lambda: kr.Within([1, 2]), None, "one for each output"),
        (lambda: kr.Within(1), torch.zeros(3, 2), r"\[2, 3\] is needed"),
        (lambda: kr.Within(1), torch.full((2, 3), math.nan), "NaN"),
        (kr.MultiLabel, [0, 1], "a 0 or a 1 for each output"),
        (kr.MultiLabel, -torch.ones(2, 3), "holds -1, but each has to be 0 or 1"),
        (lambda: kr.PerPixel(0), None, "holds for any input"),
        (lambda: kr.PerPixel(90), None, "between 0 and 1"),
        (kr.PerPixel, None, "needs outputs"),
        (lambda: kr.MultiLabel, None, "ensure must be"),
        (lambda: "top5", None, "ensure must be"),
        (lambda: None, torch.zeros(2, 3), "ensure=MultiLabel"),
    ],
)
def test_what_does_not_fit_is_refused(make, labels, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kr.certify(dense(4, 5, 3), torch.zeros(2, 4), labels, eps=0.1, ensure=make())


def test_the_loss_refuses_what_it_has_no_form_for():
    net = kr.wrap(dense(4, 5, 3), x := torch.zeros(2, 4))
    for ensure in (kr.TopK(2), lambda x, y: y[:, 0] > 0):
        with pytest.raises(ValueError, match="takes Within, MultiLabel and PerPixel"):
            kr.certified_loss(net, x, [0, 1], eps=0.1, ensure=ensure)


def test_a_report_on_a_table_names_its_columns_and_no_images(tmp_path):
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"age": [30.0, 40], "income": [1.0, 2]})
    net = kr.wrap(dense(2, 4, 1), frame, normalized=([35, 1], [5, 1]))
    options = {"ensure": kr.Within(50), "out": tmp_path / "r", "progress": False}
    report = kr.certify(net, frame, eps=[[1, 0.25]], **options)
    for own in (report, kr.Report.load(tmp_path / "r")):
        text = str(own) + own._repr_html_()
        assert "image" not in text and "pixel" not in text and "age ±1, income ±0.25" in text
        assert own.columns == ("age", "income")
    assert "images" in str(kr.certify(dense(784, 2), torch.rand(1, 784), eps=0.0))


def test_labels_that_could_be_read_otherwise_are_named():
    model, x, options = dense(2, 2), torch.randn(4, 2), {"eps": 0.1, "ensure": kr.Within(1)}
    for ensure in (kr.Within(1), lambda x, y: y[:, 0] > 0):
        with pytest.raises(ValueError, match="could be two batches"):
            kr.certify(model, x.split(2), eps=0.1, ensure=ensure)
    with pytest.warns(UserWarning, match="'price' could be the labels"):
        kr.certify(model, {"x": x, "price": x + 5}, **options)
    with pytest.warns(UserWarning, match="labels of its own"):
        kr.certify(model, TensorDataset(x, x + 5), x, **options)
    masks = torch.zeros(4, 3, 3).long()
    with pytest.raises(ValueError, match="not clear which"):
        batch = {"image": x, "label": masks, "mask": masks + 1}
        kr.certify(segmenter(0), batch, eps=0.1, ensure=kr.PerPixel())
    assert not len(kr.certify(kr.wrap(model, x), [], x[:0], **options))
    pandas = pytest.importorskip("pandas")
    targets, tolerance = pandas.DataFrame(x.numpy(), columns=["a", "b"]), {"b": 0.2, "a": 0.5}
    with pytest.raises(ValueError, match="one order"):
        kr.certify(model, x, targets, eps=0.1, ensure=kr.Within(pandas.Series(tolerance)))


def test_a_map_with_no_channel_is_one_of_two_classes():
    x = torch.linspace(1, 0.05, 16).reshape(1, 1, 4, 4)
    report = kr.certify(Apply(lambda x: x[:, 0] * 1), x, eps=0.1, ensure=kr.PerPixel())
    assert report.status == ["falsified"] and "all 16 pixels" in str(report)
