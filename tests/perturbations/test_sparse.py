"""Patches and l_0 balls, against all their places one by one."""

import itertools
from typing import NamedTuple

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import krelu_torch as kr
from krelu_torch._model.sparse import SparseSet
from krelu_torch._model.units import Units, as_domain
from krelu_torch._proof.known import KnownBounds
from krelu_torch._proof.objectives import Objective
from krelu_torch._proof.trees.covers import PlaceCover
from krelu_torch._solve.search.places import PlaceSearch
from tests.depth import cases
from tests.support import Apply, assert_nothing_failed, dense, query_of, spying


class Nothing(NamedTuple):
    pass


def masks(shape, size, count):
    """Every way to choose the free pixels."""
    places = itertools.product(range(shape[1] - size + 1), range(shape[2] - size + 1))
    for chosen in itertools.combinations(places, count):
        mask = torch.zeros(shape, dtype=torch.bool)
        for row, column in chosen:
            mask[:, row : row + size, column : column + size] = True
        yield mask


@given(seed=st.integers(0, 10**6), count=st.integers(0, 3), size=st.integers(1, 2))
def test_any_splits_leave_every_choice_of_places_in_some_box(seed, count, size):
    torch.manual_seed(seed)
    image = 0.1 + 0.8 * torch.rand(1, 2, 3, 4, dtype=torch.float64)
    units, counts = Units(as_domain((0, 1), (2, 3, 4))), torch.tensor([count])
    region = SparseSet.around(image, counts, size, units, torch.float32)
    graph = query_of(kr.wrap(nn.ReLU(), image.float()), kr.Ball(image, 0)).graph
    known = KnownBounds(graph, region, Objective.entries(1, 1, region.center))
    tree = PlaceCover(known, torch.randint(5, region.grid), Nothing(), 1 << 20)
    for _ in range(9):
        nodes = torch.randperm(len(tree))[:6]
        tree.children(nodes, torch.randint(max(1, count), nodes.shape)).replace_parents(Nothing())
        tree.close(tree.bound > 0)
    boxes = tree.known_at(torch.arange(len(tree))).region
    for mask in masks((2, 3, 4), size, count):
        holds = (boxes.lower <= image * ~mask) & (boxes.upper >= image.masked_fill(mask, 1))
        assert holds.flatten(1).all(1).any()


@pytest.mark.parametrize(("size", "count", "channels"), [(2, 1, 1), (1, 1, 3), (1, 2, 1)])
@torch.no_grad()
def test_the_verdicts_are_those_of_every_box_alone(size, count, channels, steady_clock):
    shape, seen = (channels, 4, 3), []
    change = {"eps": count, "norm": 0} if size == 1 else {"perturbation": kr.Patch(size)}
    for seed in range(cases(1, 4)):
        model = nn.Sequential(nn.Flatten(), dense(12 * channels, 10, 8, 3, seed=seed))
        images = (torch.rand(8, *shape) - 0.5) / 0.5
        net = kr.wrap(model, images, domain=(0, 1), normalized=(0.5, 0.5))
        # The first class is raised until it holds on about half of the images.
        free = torch.stack([*masks(shape, size, count)])
        outputs = model(
            torch.where(free, torch.randn(40, 1, 1, *shape).sign(), images[:, None]).flatten(0, 2)
        )
        lead = (outputs[:, 1:].amax(1) - outputs[:, 0]).reshape(40, len(images), -1).amax((0, 2))
        model[1][-1].bias[0] += lead.quantile(0.6)
        report, labels = kr.certify(net, images, **change, workers=1), model(images).argmax(1)
        for index, (image, label) in enumerate(zip(images, labels, strict=True)):
            boxes = kr.Box(image.masked_fill(free, -1), image.masked_fill(free, 1))
            if report.certified[index]:
                assert kr.certify(net, boxes, label.repeat(len(free)), workers=1).certified.all()
                continue
            found = report.counterexamples[index]
            assert model(found[None]).argmax() != label and found.abs().max() <= 1
            assert ((found == image) | free).flatten(1).all(1).any()
            if size > 1:
                row, column = report.parameters[index].tolist()
                image[:, row : row + size, column : column + size] = 9
                assert ((found == image) | (image == 9)).all()
        seen += report.status
    assert set(seen) == {"certified", "falsified"}


@pytest.mark.parametrize("attack", [True, False])
def test_the_one_pair_that_breaks_it_is_found_where_no_gradient_leads(attack, steady_clock):
    model = Apply(lambda x: 0.1 - (x[:, 0, 1, 2:3] + x[:, 0, 6, 5:6] - 1.7).relu())
    net = kr.wrap(model, image := torch.zeros(1, 1, 8, 8), domain=(0, 1), threshold=0)
    report = kr.certify(
        net, image.repeat(3, 1, 1, 1), eps=[0, 1, 2], norm=0, attack=attack, workers=1
    )
    assert report.status == ["certified", "certified", "falsified"]
    assert report.counterexamples[2][0].nonzero().tolist() == [[1, 2], [6, 5]]
    radii = kr.certified_radius(net, image, norm=0, method="auto")
    assert (radii.lower.item(), radii.upper.item()) == (1, 2)


def test_many_places_are_proved_by_one_box(steady_clock):
    model = Apply(lambda x: 20.5 - x.flatten(1).relu().sum(1, keepdim=True))
    net = kr.wrap(model, image := torch.zeros(1, 1, 16, 16), domain=(0, 1), threshold=0)
    with spying(PlaceSearch, "_split") as split:
        assert kr.certify(net, image, eps=2, norm=0, workers=1).certified.all()
    assert 0 < split.call_args.args[0].tree.splits_made < 256 * 255 / 2 / 10


@pytest.mark.parametrize("method", ["ibp", "crown", "alpha-crown", "auto", "milp"])
def test_the_smallest_boxes_get_the_method(method, steady_clock):
    """Two equal neurons cancel, which only splitting them shows."""
    model = Apply(lambda x: 0.1 + ((x - 0.5).relu() - (x - 0.5).relu()).sum(1, keepdim=True))
    net = kr.wrap(model, x := torch.zeros(1, 3), domain=(0, 1), threshold=0)
    report = kr.certify(net, x, eps=1, norm=0, method=method, workers=1)
    assert_nothing_failed(report)
    assert report.certified[0] == (method in ("auto", "milp")) and "entries" in str(report)
    assert report.trusted[0] == (method == "milp")


def test_more_free_pixels_than_there_are_is_the_whole_domain(steady_clock):
    net = kr.wrap(
        Apply(lambda x: (x - x).sum(1, keepdim=True) + 1),
        x := torch.zeros(1, 3),
        domain=(0, 1),
        threshold=0,
    )
    assert kr.certify(net, x, eps=50, norm=0, workers=1).certified.all()


def test_a_single_pass_refuses_it():
    net = kr.wrap(dense(3, 2), x := torch.zeros(1, 3), domain=(0, 1))
    for call in (
        lambda: net.bounds(kr.Ball(x, 1, 0)),
        lambda: kr.certified_loss(net, x, [0], eps=1, norm=0),
    ):
        with pytest.raises(ValueError, match="norm=0 is for certify"):
            call()
