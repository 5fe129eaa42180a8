"""The paths of large networks, forced on small ones: tiles, kept variables, chain, anchors."""

import itertools
import math
import warnings

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import krelu_torch as kr
from krelu_torch._base.fusion import pending
from krelu_torch._model.layers import affine
from krelu_torch._proof.crown import backsubstitution, passes, relevance
from krelu_torch._proof.crown.chain import Chain
from krelu_torch._proof.dual.targets import OutputRows
from krelu_torch._proof.links.products import Tiled
from krelu_torch._proof.objectives import Objective
from krelu_torch._proof.relaxation import relaxation as relaxing
from krelu_torch._solve.ascent.adam import Schedule
from krelu_torch._solve.cuts.fan_in import FanInCuts
from krelu_torch._solve.ladder import ladder, steps
from krelu_torch._solve.problem import Problem
from tests.depth import cases
from tests.layouts import force_anchors, force_chain, force_tiles, keep
from tests.proof.exact import KINDS, is_at_most, problem
from tests.support import (
    Apply,
    assert_contains,
    attacked_points,
    box_points,
    dense,
    outputs_at,
    query_of,
    spying,
)

SEEDS = st.integers(0, 10**6)


class Block(nn.Module):
    """A residual block. With a stride, its shortcut takes every other pixel and pads channels."""

    def __init__(self, inputs, outputs, stride, activation):
        super().__init__()
        first = nn.Conv2d(inputs, outputs, 3, stride, 1), nn.BatchNorm2d(outputs), activation()
        self.path = nn.Sequential(*first, nn.Conv2d(outputs, outputs, 3, 1, 1))
        self.stride, self.extra, self.last = stride, outputs - inputs, activation()

    def forward(self, x):
        shortcut = F.pad(x[:, :, :: self.stride, :: self.stride], (0, 0, 0, 0, 0, self.extra))
        return self.last(self.path(x) + shortcut)


def resnet(seed=0, activation=nn.ReLU, side=10):
    torch.manual_seed(seed)
    joined = Apply(lambda x: torch.cat([x, F.max_pool2d(x, 3, 1, 1)[:, :1]], 1))
    body = Block(3, 3, 1, activation), Block(3, 4, 2, activation), joined, nn.Conv2d(5, 2, 3)
    head = activation(), nn.Flatten(), nn.Linear(2 * (side // 2 - 2) ** 2, 6), activation()
    model = nn.Sequential(nn.Conv2d(2, 3, 3, 1, 1), activation(), *body, *head, nn.Linear(6, 3))
    return model.eval(), torch.rand(2, 2, side, side)


def outputs_of(x):
    return Objective.entries(len(x), 3, x)


def points_around(model, x, eps):
    return torch.cat([box_points(x - eps, x + eps), attacked_points(model, x - eps, x + eps)])


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=cases(6, 40))
@given(seed=SEEDS, kept=st.integers(1, 3), anchors=st.booleans())
@torch.no_grad()
def test_no_bound_passes_the_exact_truth(kind, seed, kept, anchors):
    case = problem(kind, seed)
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the bounds are valid")
        keep(patch, kept), force_tiles(patch), force_chain(patch)
        if anchors:
            force_anchors(patch)
        net = kr.wrap(case.model, case.ball.center)
        for method in ("crown", kr.KReLU(k=2, steps=2), kr.Branch(timeout=0.1, k=2), "milp"):
            if method != "milp" or case.ball.norm != 2:
                found = net.margins(case.ball, [0], method)[0, 1].item()
                assert is_at_most(found, case.least), method
                assert math.isfinite(found) or kind == "scaled", method
        for name, bounds in net.layer_bounds(case.ball, "crown").items():
            neurons = zip(*case.corners[int(name) - 1], strict=True)
            for lower, upper, values in zip(*(s[0].tolist() for s in bounds), neurons, strict=True):
                assert is_at_most(lower, min(values)) and is_at_most(-upper, -max(values))


@pytest.mark.parametrize("method", ["crown", "alpha-crown"])
@torch.no_grad()
def test_a_stable_neuron_that_rounds_is_paid_for(method, monkeypatch):
    """On its way through 2 ** 20, the first neuron's reference is rounded from 101.03 to 101."""
    keep(monkeypatch, 9), force_chain(monkeypatch)
    layers = [nn.Linear(1, 1) for _ in range(3)]
    for layer, bias in zip(layers, (101.03, -1.05, 0), strict=True):
        layer.weight.fill_(1), layer.bias.fill_(bias)
    detour, x = Apply(lambda x: (x + 2**20) - 2**20), torch.zeros(1, 1)
    model = nn.Sequential(layers[0], detour, nn.ReLU(), layers[1], nn.ReLU(), layers[2])
    net, ball = kr.wrap(model, x), kr.Ball(x, 0.125)
    assert [*net.layer_bounds(ball, method).values()][-1].upper >= 100.1049
    assert net.bounds(ball, method).upper >= 100.1049


@pytest.mark.parametrize(("norm", "alone"), [("inf", False), ("inf", True), (2, False)])
@pytest.mark.parametrize("activation", [nn.ReLU, nn.LeakyReLU, nn.Tanh, nn.Hardtanh])
@torch.no_grad()
def test_the_chain_gives_what_the_graph_gives(activation, norm, alone, monkeypatch):
    model, x = resnet(activation=activation)
    net, ball = kr.wrap(model.double(), x.double()), kr.Ball(x.double(), 0.05, norm)
    expected = net.bounds(ball)
    force_tiles(monkeypatch), force_chain(monkeypatch, alone)
    with spying(Chain, "substitute") as chained:
        found = net.bounds(ball)
    assert chained.called
    torch.testing.assert_close(found, expected, atol=1e-9, rtol=1e-9)


@torch.no_grad()
def test_an_image_that_overflows_spoils_no_other_in_its_chain(monkeypatch):
    model, x = resnet()
    net, ball = kr.wrap(model, x), kr.Ball(x, torch.tensor([0.02, 1e37]).reshape(2, 1, 1, 1))
    expected = net.bounds(ball)
    force_chain(monkeypatch)
    with spying(Chain, "substitute") as chained:
        found = net.bounds(ball)
    assert chained.called and expected.lower[0].isfinite().all()
    torch.testing.assert_close(found.lower[0], expected.lower[0], atol=1e-4, rtol=0)


@pytest.mark.parametrize("tiled", [False, True])
@pytest.mark.parametrize(
    "first",
    [
        lambda x: x.flatten(1).relu(),
        lambda x: (2 * x - 1).flatten(1).tanh(),
        lambda x: x.view(-1, 2, 2, 1).clamp(0.2, 0.8).flatten(1),
        lambda x: x.flatten(1).view(-1, 1, 1, 4).relu().flatten(1),
        lambda x: x.relu().flatten(1) - x.flatten(1) / 2,
    ],
)
@torch.no_grad()
def test_the_chain_reaches_the_input_through_any_first_layers(first, tiled, monkeypatch):
    model, x = nn.Sequential(Apply(first), *dense(4, 6, 6, 2)).double(), torch.rand(1, 1, 2, 2)
    net, ball = kr.wrap(model, x.double()), kr.Ball(x.double(), 0.4)
    expected = net.layer_bounds(ball)
    force_chain(monkeypatch), tiled and force_tiles(monkeypatch)
    torch.testing.assert_close(net.layer_bounds(ball), expected, atol=1e-9, rtol=1e-9)


@pytest.mark.parametrize("chained", [False, True])
@pytest.mark.parametrize("seed", range(cases(2, 8)))
@torch.no_grad()
def test_rows_that_stop_at_an_anchor_hold_and_spare_others(seed, chained, monkeypatch):
    model, x = resnet(seed)
    net, ball, whole = kr.wrap(model, x), kr.Ball(x, 0.02), []
    deviations = passes.neuron_deviations
    with torch.enable_grad():
        points = points_around(model, x, 0.02)

    def checked(linear, node, wanted, budget, both_sides, anchor):
        found = deviations(linear, node, wanted, budget, both_sides, anchor)
        sides = found[0] if len(found) == 1 else torch.minimum(found[0], found[1].flip(1))
        lower, upper = linear.neuron_bounds(node, sides)
        image = torch.cdist(linear.region.center.flatten(1), x.flatten(1)).argmin(1)
        values = linear.graph.values(points[:, image].flatten(0, 1))[node]
        values = values.unflatten(0, (len(points), -1))
        assert (lower <= values + 1e-6).all() and (values - 1e-6 <= upper).all()
        whole.append((anchor, int(wanted.sum())))
        return found

    expected = net.bounds(ball)
    force_anchors(monkeypatch)
    if chained:
        force_chain(monkeypatch)
    monkeypatch.setattr(passes, "neuron_deviations", checked)
    found = net.bounds(ball)
    assert_contains(found, outputs_at(model, points))
    torch.testing.assert_close(found, expected, atol=2e-3, rtol=0)
    pairs = itertools.pairwise(whole)
    spared = [count - after for (anchor, count), (_, after) in pairs if anchor and count]
    # Rows stop at an anchor in every network, and in the first two they settle some neurons.
    assert spared and (seed > 1 or max(spared) > 0)


@pytest.mark.parametrize("kept", [0, 2, 5, 9])
@pytest.mark.parametrize("activation", [nn.ReLU, nn.LeakyReLU])
@torch.no_grad()
def test_every_layout_gives_what_the_walk_gives(activation, kept, monkeypatch):
    model, x = resnet(activation=activation)
    query = query_of(
        kr.wrap(model.double(), x.double()), kr.Ball(x.double(), 0.1), outputs_of(x.double())
    )
    kr.Crown()._run(query)
    keep(monkeypatch, kept), force_tiles(monkeypatch)
    matrices, walking = Problem(query), Problem(query, multiplied=False)
    found, expected = (
        own.ascent(OutputRows(own.relaxation, query.open_rows())).run(Schedule(2)).lower
        for own in (matrices, walking)
    )
    torch.testing.assert_close(found, expected, atol=1e-7, rtol=0)
    links = matrices.relaxation.map.links.values()
    assert all(isinstance(own, Tiled) for link in links for own in link.matrices.values())


@pytest.mark.parametrize("kept", [None, 0, 2, 9])
@torch.no_grad()
def test_cuts_gain_and_hold_on_every_layout(kept, monkeypatch):
    model, x = resnet()
    query = query_of(kr.wrap(model, x), kr.Ball(x, 0.15), outputs_of(x))
    kr.Crown()._run(query)
    keep(monkeypatch, kept or 0), force_tiles(monkeypatch)
    relaxed = Problem(query, multiplied=kept is not None)
    rows = OutputRows(relaxed.relaxation, query.open_rows())
    plain = relaxed.ascent(rows).run(Schedule(30)).lower
    relaxed.use(FanInCuts, range(relaxed.relaxation.output))
    assert (relaxed.ascent(rows).run(Schedule(30)).lower > plain).all()
    rows.record()
    with torch.enable_grad():
        outputs = outputs_at(model, points_around(model, x, 0.15))
    assert all((query.objective.at(own) >= query.lower).all() for own in outputs)


@pytest.mark.parametrize("method", ["lp-last", kr.KReLU(2, steps=3), kr.Branch(1, k=2)], ids=str)
@torch.no_grad()
def test_methods_with_kept_variables_hold_and_lose_nothing(method, monkeypatch, steady_clock):
    model, x = resnet(side=6)
    net, ball, x = kr.wrap(model, x), kr.Ball(x[:1], 0.1), x[:1]
    crown, found = net.margins(ball, [0])[0, 1:], []
    force_tiles(monkeypatch)
    for kept in (0, 9):
        keep(monkeypatch, kept)
        found.append(net.margins(ball, [0], method)[0, 1:])
    with torch.enable_grad():
        outputs = outputs_at(model, points_around(model, x, 0.1))[:, 0]
    assert (found[1] <= (outputs[:, :1] - outputs[:, 1:]).amin(0)).all()
    assert (found[1] - crown > 0.8 * (found[0] - crown)).all()


@pytest.mark.parametrize("truly", [True, False])
@pytest.mark.parametrize("activation", [nn.ReLU, nn.LeakyReLU])
@torch.no_grad()
def test_irrelevant_neurons_are_left_out_and_paid_for(activation, truly, monkeypatch):
    torch.manual_seed(0)
    layers = (own for n in (1, 3, 3) for own in (nn.Conv2d(n, 3, 3, 1, 1), activation()))
    model, x = nn.Sequential(*layers, Apply(lambda x: x[:, :, 2, 2])), torch.rand(2, 1, 12, 12)
    query = query_of(kr.wrap(model, x), kr.Ball(x, 0.3), outputs_of(x))
    kr.Crown()._run(query)
    problems = [Problem(query)]
    monkeypatch.setattr(relevance, "_LEAST_NEURONS", 0)
    if not truly:
        masks = {node: torch.rand(1, 1, 3, 12, 12) < 0.8 for node in query.graph.activations}
        monkeypatch.setattr(relaxing, "relevant_inputs", lambda *_: masks)
    problems.append(Problem(query))
    whole, fewer = (sum(own.relaxation.map.sizes) for own in problems)
    expected, found = (
        own.ascent(OutputRows(own.relaxation, query.open_rows())).run(Schedule(2)).lower
        for own in problems
    )
    assert fewer < whole and (not truly or torch.allclose(found, expected, atol=1e-4))
    with torch.enable_grad():
        least = outputs_at(model, points_around(model, x, 0.3)).amin(0)
    assert (found <= least.gather(1, query.open_rows())).all()


@torch.no_grad()
def test_memory_is_about_linear_in_the_pixels():
    entries = []
    for side in (24, 48):
        torch.manual_seed(0)
        layers = (own for n in (3, 8, 8) for own in (nn.Conv2d(n, 8, 3, 1, 1), nn.ReLU()))
        model = nn.Sequential(*layers, nn.AvgPool2d(side), nn.Flatten(), nn.Linear(8, 2))
        x = torch.rand(1, 3, side, side)
        query = query_of(kr.wrap(model, x), kr.Ball(x, 0.05))
        kr.Crown()._run(query)
        relaxation = Problem(query).relaxation
        relaxation.map.prepare(relaxation.output)
        links = [
            *relaxation.map.links.values(),
            *(relaxation.map.fan_in(i).links for i in range(3)),
        ]
        entries.append(sum(link.entry_count for link in links))
    assert 3 < entries[1] / entries[0] < 5


@pytest.mark.parametrize(
    ("move", "stays"),
    [
        (lambda x: x[:, :, ::2, 1::3], True),
        (lambda x: F.pad(x[:, 1:], (0, 0, 0, 0, 1, 2)), True),
        (lambda x: torch.cat([x, 2 * x, x[:, :1]], 1), True),
        (lambda x: F.pad(x, (1, 2, 0, 1)).flip(1), True),
        (lambda x: x.flip(3), False),
        (lambda x: x.transpose(2, 3), False),
        (lambda x: F.pad(x, (1, 1, 1, 1), "reflect"), False),
        (lambda x: x.roll(1, 3), False),
    ],
)
def test_patches_pass_whatever_moves_whole_planes(move, stays):
    torch.manual_seed(0)
    x, windows = torch.rand(1, 3, 9, 9).double(), []
    last = nn.Conv2d(move(x).shape[1], 2, 2)
    model = nn.Sequential(Apply(move), last, nn.ReLU()).double()
    size_at = backsubstitution.Rows.size_at

    def noted(rows, tensor):
        windows.append(rows.window is not None)
        return size_at(rows, tensor)

    model.insert(0, nn.Conv2d(3, 3, 1).double())
    with torch.no_grad(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(backsubstitution.Rows, "size_at", noted)
        (bounds,) = kr.wrap(model, x).layer_bounds(kr.Ball(x, 0.1), "crown").values()
    slopes = torch.autograd.functional.jacobian(model[:-1], x).flatten(4).abs().sum(4)
    torch.testing.assert_close(bounds.upper, model[:-1](x).detach() + 0.1 * slopes)
    assert windows[0] == stays


@pytest.mark.parametrize("is_dear", [True, False])
def test_slopes_go_before_crown_where_that_is_far_more_work(is_dear, monkeypatch):
    model, x = dense(20, 100, 2, seed=2), torch.rand(1, 20)
    net, ball = kr.wrap(model, x), kr.Ball(x, 0.12)
    with torch.no_grad():
        crown, slopes = (net.margins(ball, [0], name)[0, 1] for name in ("crown", "alpha-crown"))
        model[-1].bias[0] -= (crown + slopes) / 2
    assert slopes > crown + 0.01
    if is_dear:
        monkeypatch.setattr(steps, "_WHOLE_ROWS", 1e9)
    with spying(ladder, "attempt") as attempts:
        report = kr.certify(net, ball, [0], workers=1)
    names = [call.args[0].name for call in attempts.call_args_list]
    assert report.certified.all() and (names[-1] == "alpha-crown") == is_dear, names
    assert ("crown" in names) != is_dear


@pytest.mark.parametrize(("margin", "first"), [(1.2, "attack"), (50, "crown")])
def test_a_dear_pass_waits_only_for_an_attack_that_may_succeed(margin, first, monkeypatch):
    model, x = dense(20, *[40] * 9, 2), torch.rand(1, 20)
    x_margin = -model(x).diff().item()
    fall = x_margin + outputs_at(model, attacked_points(model, x - 0.01, x + 0.01)).diff().max()
    model[-1].bias.data[0] += margin * fall - x_margin
    monkeypatch.setattr(steps, "_WHOLE_ROWS", 1e9)
    with spying(ladder, "attempt") as attempts:
        kr.certify(model, x, [0], eps=0.01, method="crown", workers=1)
    names = [call.args[0].name for call in attempts.call_args_list]
    assert names[names.index("crown-ibp") + 1] == first


@torch.no_grad()
def test_a_large_dense_layer_gives_the_same_in_parts(monkeypatch):
    model, x = dense(30, 23, 2), torch.rand(3, 30)
    net, ball = kr.wrap(model, x), kr.Ball(x, 0.1)
    expected = net.bounds(ball)
    monkeypatch.setattr(affine, "_CACHED_ENTRIES", 60)
    torch.testing.assert_close(net.bounds(ball), expected)


@pytest.mark.parametrize("mode", ["off", "wait"])
@torch.no_grad()
def test_each_image_of_a_chain_pays_for_its_own_dead_neurons(mode, monkeypatch):
    """On an interval around zero a square's lines are flat, and its gap grows with the interval."""
    layers = nn.Conv2d(1, 1, 1, bias=False), Apply(torch.square), nn.Conv2d(1, 1, 2, bias=False)
    model, x = nn.Sequential(*layers, nn.ReLU()), torch.zeros(2, 1, 4, 4)
    model[0].weight.fill_(1), model[2].weight.fill_(1)
    monkeypatch.setattr(pending, "mode", mode), force_chain(monkeypatch)
    with spying(Chain, "substitute") as chained:
        found = kr.wrap(model, x).bounds(kr.Ball(x, [0.01, 1.0]))
    assert chained.called
    assert (found.upper.flatten(1) >= torch.tensor([[4e-4], [4.0]])).all()
