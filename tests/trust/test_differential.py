"""Every plane that the dual function gives lies below the true function, on all of its node."""

import itertools
from collections import Counter

import pytest
import torch

import krelu_torch as kr
from krelu_torch._proof.dual.curves import Intervals
from krelu_torch._proof.dual.lagrangian import DualFunction
from krelu_torch._solve.query import Query
from tests.depth import cases
from tests.layouts import keep
from tests.support import assert_nothing_failed, outputs_at
from tests.trust.networks import METHODS, drawn, force_every_cut

# One in so many evaluations is checked, and as many of each mechanism. Each check is on so many
# images or boxes, rows and points.
EVERY, IMAGES, ROWS, POINTS = 5, 4, 12, 600
MECHANISMS = {
    *("FanInConstraints", "WindowConstraints", "SparseConstraints", "ball", "boxes"),
    *("ReLUs", "Curves", "Couplings", "split ReLUs", "split Curves", "split Couplings"),
    *("groups of ReLUs", "groups of Curves"),
}


def points_in(region, image):
    lower, upper, center = (t[image].double() for t in (region.lower, region.upper, region.center))
    along = (1.4 * torch.rand(POINTS, len(lower)).double() - 0.2).clamp(0, 1)
    points = lower.lerp(upper, along).clamp(lower, upper)
    if not region.is_box:
        inside = 0.99999 * region.eps[image] / (points - center).norm(dim=1, keepdim=True)
        points = center + (points - center) * inside.clamp(max=1)
    return points


def check(dual, image):
    """Returns whether any point lay in a node."""
    relaxation, affine, rows = dual.relaxation, dual.relaxation.map, slice(ROWS)
    points = points_in(relaxation.region, image)
    values = [value.flatten(1) for value in relaxation.graph.values(points)]

    def x_of(i):
        block = relaxation.blocks[i]
        return values[affine.sources[i]][:, block.index[image]] - block.knot[image]

    inside = torch.ones(len(points), 1, dtype=torch.bool)
    for i, neurons in dual.neurons.items():
        if neurons.splits is not None and isinstance(neurons, Intervals):
            # The ends are worked out anew from the splits, which are steps on a grid of 120.
            block, x = relaxation.blocks[i], x_of(i)
            along = 120 * (x - block.lower[image]) / (block.upper - block.lower)[image]
            raised, lowered = neurons.splits[image, :, rows].chunk(2)
            inside = inside & (
                (along[..., None] >= raised) & (along[..., None] <= 120 - lowered)
            ).all(1)
        elif neurons.splits is not None:
            inside = inside & (x_of(i)[..., None] * neurons.splits[image, :, rows] >= 0).all(1)
    x = x_of(dual.stop) if dual.stop < relaxation.output else values[affine.sources[-1]]
    if dual.stop == relaxation.output and not relaxation._ends_at_outputs:
        x = x[:, affine.walk._entries[dual.stop][image]]
    truth = x @ dual.objective[image, :, rows].double()
    least, weight, step = (part[image, ..., rows].double() for part in dual.plane)
    steps = (points - relaxation.region.center[image]) / affine.unit[image]
    rise = steps.nan_to_num() @ weight - (step * weight).sum(0)
    # The plane's own height above its least value is not proved, and is rounded like any sum.
    excess = (least + (1 - 1e-5) * rise - truth - 1e-12).masked_fill(~inside, -1)
    assert not (excess > 0).any(), excess.max()
    return bool(inside.any())


def mechanisms(dual, cuts, ball):
    yield from (type(own).__name__ for kinds in (cuts or {}).values() for own, _ in kinds)
    yield from ["ball"] * (ball is not None) + ["boxes"] * (len(dual.objective) > 1)
    for neurons in dual.neurons.values():
        yield (name := type(neurons).__name__)
        if neurons.splits is not None and neurons.splits.any():
            yield f"split {name}"
        if getattr(neurons, "hulls", None) is not None:
            yield f"groups of {name}"


@pytest.fixture
def checked(monkeypatch):
    """Counts the checked evaluations by mechanism. A failure is kept, since a step may catch it."""
    reached, failures, evaluate, numbers = Counter(), [], DualFunction.evaluate, itertools.count()

    def checking(dual, choose, cuts=None, ball=None):
        evaluate(dual, choose, cuts, ball)
        used = set(mechanisms(dual, cuts, ball))
        if next(numbers) % EVERY == 0 or any(reached[name] < EVERY for name in used):
            try:
                if sum(check(dual, image) for image in range(min(IMAGES, len(dual.objective)))):
                    reached.update(used)
            except Exception as error:
                failures.append(error)
                raise

    monkeypatch.setattr(DualFunction, "evaluate", checking)
    yield reached
    assert not failures


@pytest.mark.parametrize("first", range(0, cases(12, 72), 12))
@torch.no_grad()
def test_no_plane_passes_the_truth_and_nothing_false_is_certified(
    first, checked, monkeypatch, steady_clock
):
    # With no point ever evaluated, only a sound bound keeps a method from certifying.
    monkeypatch.setattr(Query, "offer", lambda *_: None)
    monkeypatch.setattr(Query, "offer_for", lambda *_: None)
    for seed in range(first, first + 12):
        force_every_cut(monkeypatch, split_inputs=seed % 4 == 3)
        keep(monkeypatch, seed // 3 % 3)
        model, ball, points = drawn(seed, torch.float64 if seed % 5 == 4 else torch.float32)
        dtype = ball.center.dtype
        margins = -outputs_at(model.double(), points).diff()
        model[-1].bias[0] -= margins.min() + 1e-6 + 1e-6 * margins.abs().max()
        for method in METHODS:
            options = {"method": method, "attack": False, "workers": 1, "timeout": 0.5}
            report = kr.certify(model.to(dtype), ball, [0], **options)
            assert_nothing_failed(report)
            assert report.status == ["unknown"] and report.margin <= 0
    # Any dozen networks have ReLUs, and the first has been seen to have all the rest.
    missing = ({"ReLUs", "split ReLUs", "ball"} if first else MECHANISMS) - set(checked)
    assert not missing, "no bound was false, but these mechanisms were not reached"
