"""Brightness, contrast, blur, rotation and the user's own, against torchvision on a fine grid."""

import itertools

import pytest
import torch
import torchvision.transforms.functional as TF
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torchvision.transforms import InterpolationMode

import krelu_torch as kr
from krelu_torch._api.wrapper import captured
from krelu_torch._model.inputs import InputSet
from krelu_torch._model.layers.orbits import BoundedOrbit
from krelu_torch._model.perturbations.arguments import as_perturbation
from krelu_torch._proof.crown.passes import Effort, Propagation
from krelu_torch._proof.crown.zonotopes import Zonotopes
from krelu_torch._solve.search.parameters import ParameterSearch
from tests.depth import cases
from tests.support import Apply, assert_nothing_failed, dense, spying

MEAN, STD = (
    torch.tensor([0.5, 0.4, 0.3])[:, None, None],
    torch.tensor([0.2, 0.3, 0.25])[:, None, None],
)


def tinted(images, parameters):
    return images**2 * parameters[:, 0, None, None, None] + parameters[:, 1, None, None, None].sin()


def by_torchvision(change, image, values):
    value = next(values)
    if isinstance(change, kr.Transform):
        return tinted(image[None], image.new_tensor([[value, next(values)]]))[0]
    if isinstance(change, kr.Blur):
        return TF.gaussian_blur(image, [change.kernel_size] * 2, [max(value, 1e-3)] * 2)
    if isinstance(change, kr.Rotation):
        return TF.rotate(image, value, InterpolationMode.BILINEAR)
    return (TF.adjust_brightness if isinstance(change, kr.Brightness) else TF.adjust_contrast)(
        image, value
    )


def changed(changes, image, parameters):
    values = iter(map(float, parameters))
    for change in changes:
        image = by_torchvision(change, image, values)
    return image


def ranges(changes):
    for change in changes:
        if isinstance(change, kr.Transform):
            yield from zip(change.lower.tolist(), change.upper.tolist(), strict=True)
        elif isinstance(change, kr.Blur):
            yield 0, change.sigma
        elif isinstance(change, kr.Rotation):
            yield -change.degrees, change.degrees
        else:
            yield 1 - change.amount, 1 + change.amount


def grid(changes, points):
    ends = list(ranges(changes))
    count = round(points ** (1 / len(ends)))
    return [
        *itertools.product(
            *(torch.linspace(a, b, count, dtype=torch.float64).tolist() for a, b in ends)
        )
    ]


CHAINS = {
    "brightness": [kr.Brightness(0.7)],
    "contrast": [kr.Contrast(0.9)],
    "blur": [kr.Blur(1.5)],
    "narrow blur": [kr.Blur(0.8, 3)],
    "rotation": [kr.Rotation(25)],
    "both": [kr.Brightness(0.4), kr.Contrast(0.4)],
    "own": [kr.Transform(tinted, [0.8, -0.1], [1.2, 0.2])],
    "rotation first": [kr.Rotation(10), kr.Contrast(0.3)],
    "rotation last": [kr.Brightness(0.3), kr.Rotation(8)],
    "blur last": [kr.Contrast(0.3), kr.Blur(0.6, 3)],
}


def bytes_of(*shape):
    return torch.randint(256, shape) / 255


def classifier(seed):
    torch.manual_seed(seed)
    model = nn.Sequential(
        nn.Conv2d(3, 4, 3, 2), nn.ReLU(), nn.Flatten(), dense(16, 8, 3, seed=seed)
    )
    model[3][2].bias.data -= model((bytes_of(50, 3, 5, 6) - MEAN) / STD).mean(0).detach()
    return model


@pytest.mark.parametrize("name", CHAINS)
@pytest.mark.parametrize("shape", [(3, 5, 6), (1, 7, 7)])
@torch.no_grad()
def test_the_layers_compute_what_torchvision_does_and_the_bounds_hold_it(name, shape):
    changes, image = CHAINS[name], bytes_of(*shape).double()
    chain, parameters = as_perturbation(changes), grid(changes, cases(150, 1000))
    truth = torch.stack([changed(changes, image, own) for own in parameters]).flatten(1)
    variables = chain.variables(torch.tensor(parameters, dtype=torch.float64))
    with captured(kr.wrap(nn.ReLU(), image[None].float())) as network:
        for like in (network.like(), network.like(precise=True)):
            front = chain._around(image[None])._front(network.units, like)
            assert torch.allclose(front(variables.to(like)).double(), truth, atol=3e-6)
            graph = network.graph(like.dtype == torch.float64).after(front)
            whole = chain._around(image[None])._resolve(network.units, like.dtype)
            assert ((whole.lower <= variables) & (variables <= whole.upper)).all()
            for start, end in ((0, 1), (0.5, 0.8), (0.95, 1)):
                box = InputSet.box(
                    *(whole.lower.lerp(whole.upper, share) for share in (start, end))
                )
                inside = truth[((box.lower <= variables) & (variables <= box.upper)).all(1)]
                passed = Propagation(graph, box, network.budget).run(Effort.UNSTABLE)
                zonotopes = Zonotopes(graph, box, network.budget).boxes(1e9)
                for lower, upper in (
                    passed.intermediate[graph.output],
                    zonotopes[graph.output - 1],
                ):
                    assert (lower.flatten() <= inside.amin(0) + 1e-6).all()
                    assert (upper.flatten() >= inside.amax(0) - 1e-6).all()


@pytest.mark.parametrize("name", CHAINS)
@torch.no_grad()
def test_the_verdicts_are_those_of_a_fine_grid(name, steady_clock):
    changes, seen = CHAINS[name], []
    for seed in range(cases(1, 3)):
        model, pixels = classifier(seed), bytes_of(cases(8, 12), 3, 5, 6)
        net = kr.wrap(model, pixels, normalized=(MEAN, STD), domain=(0, 1))
        labels = model(images := (pixels - MEAN) / STD).argmax(1)
        with spying(ParameterSearch, "_bound") as bounded:
            report = kr.certify(net, images, labels, perturbation=changes, workers=1, timeout=20)
        assert not report.reasons and report.parameters.keys() == report.counterexamples.keys()
        assert bounded.called or not report.certified.any()
        for index, (image, label) in enumerate(zip(pixels, labels, strict=True)):
            if report.certified[index]:
                tried = torch.stack([changed(changes, image, own) for own in grid(changes, 200)])
                best, second = model((tried - MEAN) / STD).topk(2).values.T
                assert (model((tried - MEAN) / STD).argmax(1) == label).all()
                assert 0 < report.margin[index] <= (best - second).min() + 1e-5
                continue
            parameters, found = report.parameters[index], report.counterexamples[index]
            assert all(
                a <= x <= b for x, (a, b) in zip(parameters.tolist(), ranges(changes), strict=True)
            )
            assert torch.allclose(
                found * STD + MEAN, changed(changes, image, parameters), atol=1e-5
            )
            assert model(found[None]).argmax() != label
        seen += report.status
    assert set(seen) == {"certified", "falsified"}


@settings(max_examples=cases(30, 300))
@given(
    seed=st.integers(0, 10**6),
    width=st.sampled_from([0, 1e-6, 0.01, 0.3, 2, 9, 40, 400]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_an_orbit_lies_between_its_lines(seed, width, dtype):
    torch.manual_seed(seed)
    picture = torch.rand(2, 6, 7, dtype=torch.float64).round(decimals=seed % 2)
    centre, arm = (3 * torch.randn(2, 2, 5, 8, dtype=torch.float64)).round(decimals=seed % 3)
    layer, lower = BoundedOrbit(picture, centre + 3, arm), (90 * torch.randn(1, 2, 5, 8)).to(dtype)
    bounds = kr.Bounds(lower * (seed % 5 > 0), lower * (seed % 5 > 0) + width)
    shares = torch.linspace(0, 1, 777, dtype=torch.float64)[:, None, None, None]
    angles = bounds.lower.double().lerp(bounds.upper.double(), shares)
    values, (below, above) = layer(angles), layer.lines(bounds)
    least, most = layer.interval(bounds)
    assert (least <= values).all() and (values <= most).all()
    assert (below.at(angles) <= values).all() and (values <= above.at(angles)).all()
    assert (above.offset - below.offset).mean() <= 2e-3 * width**2 + 0.02 * width + 1e-5


@torch.no_grad()
def test_a_dip_between_the_grids_points_is_found(steady_clock):
    def margin(x):
        return ((x.flatten(1)[:, :1] - 0.53217).abs() * 100).clamp(max=1) - 1e-3

    net, image = kr.wrap(Apply(margin), torch.zeros(1, 1), threshold=0), torch.full((1, 1), 0.5)
    report = kr.certify(net, image, perturbation=kr.Brightness(0.5), workers=1)
    assert report.decided_by == ["branch"] and report.parameters[0] == pytest.approx(1.06434, 1e-4)


def test_a_margin_within_single_precision_is_proved_in_double(steady_clock):
    net = kr.wrap(Apply(lambda x: 1.5 * 0.5 + 1e-7 - x), x := torch.full((1, 1), 0.5), threshold=0)
    report = kr.certify(net, x, perturbation=kr.Brightness(0.5), workers=1)
    assert report.status == ["certified"] and report.margin[0] < 1.1e-7


@pytest.mark.parametrize("method", ["ibp", "crown", "alpha-crown", "krelu", "branch", "milp"])
@pytest.mark.parametrize("change", [kr.Brightness(0.05), kr.Rotation(1)], ids=repr)
def test_every_method_takes_them(method, change, steady_clock):
    model, images = classifier(0), bytes_of(2, 3, 5, 6)
    report = kr.certify(model, images, perturbation=change, method=method, workers=1, timeout=2)
    assert_nothing_failed(report)
    assert report.method == method and (report.margin > -1).all()
    assert report.certified.any() or method == "ibp"


@pytest.mark.parametrize(
    "change", [kr.Contrast(0.9), kr.Blur(2), kr.Rotation(30), kr.Patch(2)], ids=repr
)
def test_colour_may_come_last(change, steady_clock):
    model, images = classifier(0), bytes_of(4, 3, 5, 6)
    first = kr.certify(
        kr.wrap(model, images, domain=(0, 1)), images, perturbation=change, workers=1
    )
    turned = Apply(lambda x, model: model(x.permute(0, 3, 1, 2)), model)
    images = images.permute(0, 2, 3, 1)
    last = kr.certify(
        kr.wrap(turned, images, domain=(0, 1)), images, perturbation=change, workers=1
    )
    assert last.status == first.status and not last.reasons
    assert torch.allclose(last.margin[last.certified], first.margin[last.certified], atol=1e-3)


def test_many_parameters_and_a_property_that_sees_the_changed_image(steady_clock):
    shift = kr.Transform(lambda images, steps: images + steps, [0.0] * 6, 0.1)
    x = torch.rand(2, 6)
    for limit, status in ((0.61, "certified"), (0.59, "falsified")):
        report = kr.certify(
            nn.ReLU(),
            0 * x,
            perturbation=shift,
            workers=1,
            ensure=lambda x, y: (x + y).sum(1) < 2 * limit,  # noqa: B023
        )
        assert report.status == [status] * 2


@pytest.mark.parametrize("method", ["auto", "branch"])
@pytest.mark.parametrize("curve", [torch.clone, torch.sigmoid, torch.relu])
def test_a_function_may_take_its_one_parameter_as_a_scalar(curve, method, steady_clock):
    fade = kr.Transform(lambda images, t: (images * curve(t[0, 0])).clamp(max=0.6), -0.1, 3)
    model, images = classifier(0), bytes_of(2, 3, 5, 6)
    report = kr.certify(model, images, perturbation=fade, method=method, workers=1, attack=False)
    assert not report.reasons and "ibp" not in report.decided_by


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: kr.Brightness(1.5), {}, "between 0 and 1"),
        (lambda: kr.Rotation(-1), {}, "not negative"),
        (lambda: kr.Blur(1, 4), {}, "must be odd"),
        (lambda: kr.Blur(1, 11), {}, "too wide"),
        (lambda: kr.Patch(6), {}, "does not fit"),
        (lambda: kr.Patch(2), {}, r"domain=\(0, 1\)"),
        (lambda: None, {"eps": 1, "norm": 0}, r"domain=\(0, 1\)"),
        (lambda: None, {"eps": 1.5, "norm": 0}, "whole number"),
        (lambda: [kr.Patch(2), kr.Rotation(1)], {}, "cannot be in a list"),
        (lambda: kr.Rotation, {}, "perturbation must be"),
        (list, {}, "perturbation must be"),
        (lambda: kr.Rotation(1), {"eps": 0.1}, "in place of eps"),
        (lambda: kr.Rotation(1), {"deployed": True}, "leave deployed out"),
        (lambda: kr.Transform(tinted, [0, 0], [1, 1, 1]), {}, "a number for each parameter"),
        (lambda: kr.Transform(tinted, 1, 0), {}, "may not exceed"),
        (lambda: kr.Transform(lambda x, p: x, 0, 1), {}, "does not depend on its parameters"),
        (lambda: kr.Transform(lambda x, p: p, 0, 1), {}, "the same shape"),
        (lambda: kr.Transform(lambda x, p: x * float(p), 0, 1), {}, "Python|does not depend"),
        (lambda: kr.Brightness(0.1), {"scale": 255}, "normalized="),
        (lambda: kr.Rotation(1), {"flat": True}, r"nn\.Flatten"),
    ],
)
def test_what_has_no_meaning_is_refused(make, options, message):
    options, model = dict(options), nn.Sequential(nn.Flatten(), dense(90, 2))
    images = bytes_of(2, 3, 5, 6) * options.pop("scale", 1)
    images = images.flatten(1) if options.pop("flat", False) else images
    with pytest.raises((TypeError, ValueError, kr.UnsupportedModelError), match=message):
        kr.certify(model, images, perturbation=make(), **options)
