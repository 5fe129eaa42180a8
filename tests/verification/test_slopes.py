"""Slopes against exact differences and autograd, and monotonicity against a grid."""

from fractions import Fraction

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import krelu_torch as kr
from krelu_torch._api.verification.slopes import SIDES, NoSlopesError, Slopes, least_sum, product
from krelu_torch._api.wrapper import captured
from krelu_torch._base.bounds import Bounds
from krelu_torch._proof.crown.passes import Effort, Propagation
from tests.depth import cases
from tests.support import Apply, by_hand, dense, export_onnx, residual
from tests.verification.queries import assert_witness_of_pair, pair


def slopes_of(model, lower, upper, factors):
    with captured(kr.wrap(model, lower)) as network, torch.no_grad():
        graph, region = network.graph(True), network.inputs(kr.Box(lower, upper), True)
        passed = Propagation(graph, region, network.budget).run(Effort.UNSTABLE)
        return Slopes(graph).bounds(Bounds(factors, factors), passed.intermediate)


def mixed(x, first, second):
    hidden = first(x * torch.tensor([2.0, -0.3, 1.0]) + 1)
    return second(hidden.abs() - 0.7 * hidden.clamp(-0.2, 0.3)) - x[:, :2]


MODELS = {
    "relu": (lambda: dense(3, 6, 6, 2), (3,)),
    "leaky": (lambda: dense(3, 6, 6, 2, activation=nn.LeakyReLU), (3,)),
    "tanh": (lambda: dense(3, 6, 6, 2, activation=nn.Tanh), (3,)),
    "sigmoid": (lambda: dense(3, 6, 6, 2, activation=nn.Sigmoid), (3,)),
    "gelu": (lambda: dense(3, 6, 2, activation=nn.GELU), (3,)),
    "mixed": (lambda: Apply(mixed, dense(3, 6), dense(6, 2)), (3,)),
    "residual": (residual, (2, 6, 6)),
}


@pytest.mark.parametrize("radius", cases([1e-3, 0.3], [0, 1e-3, 0.03, 0.3, 3]))
@pytest.mark.parametrize("name", MODELS)
def test_every_gradient_in_a_box_is_within_its_bounds(name, radius):
    make, shape = MODELS[name]
    model = make().double().eval()
    centres = torch.randn(8, *shape, dtype=torch.float64)
    factors = torch.randn_like(model(centres))
    lower, upper = slopes_of(model, centres - radius, centres + radius, factors)
    for _ in range(20):
        x = (centres + radius * (2 * torch.rand_like(centres) - 1)).requires_grad_()
        gradient = torch.autograd.grad(model(x), x, factors)[0].flatten(1)
        assert (lower - 1e-13 <= gradient).all() and (gradient <= upper + 1e-13).all()
    if radius < 0.01 and name not in ("gelu", "residual"):
        assert (upper - lower).median() < 0.1


@pytest.mark.parametrize("name", ["relu", "mixed"])
def test_every_gradient_is_within_the_bounds_of_some_side(name):
    model, centres = MODELS[name][0]().double(), torch.randn(40, 3, dtype=torch.float64)
    with captured(kr.wrap(model, centres)) as network, torch.no_grad():
        graph, region = network.graph(True), network.inputs(kr.Ball(centres, 0.3), True)
        passed, slopes = Propagation(graph, region, network.budget), Slopes(graph)
        few, copied = slopes.by_sides(passed.run(Effort.UNSTABLE).intermediate)
        ones = centres.new_ones(len(few) * SIDES, 2)
        lower, upper = (x.reshape(-1, SIDES, 3) for x in slopes.bounds(Bounds(ones, ones), copied))
    assert len(few) > 10
    for _ in range(50):
        x = (centres + 0.3 * (2 * torch.rand_like(centres) - 1)).requires_grad_()
        gradient = torch.autograd.grad(model(x).sum(), x)[0][few, None]
        assert ((lower - 1e-13 <= gradient) & (gradient <= upper + 1e-13)).all(2).any(1).all()


weights = st.lists(st.floats(-4, 4, width=32), min_size=4, max_size=4)


@settings(max_examples=cases(30, 300))
@given(weights, weights, weights, st.booleans())
def test_rounding_is_covered_and_keeps_signs(first, second, third, is_monotone):
    matrices = [torch.tensor(own).double().reshape(2, 2) / 3 for own in (first, second, third)]
    model = nn.Sequential(*(nn.Linear(2, 2) for _ in matrices)).double()
    exact = [Fraction(1), Fraction(0)]
    for layer, matrix in zip(model[::-1], matrices, strict=True):
        layer.weight.data = matrix.abs() if is_monotone else matrix
        rows = [list(map(Fraction, row)) for row in layer.weight.tolist()]
        exact = [exact[0] * a + exact[1] * b for a, b in zip(*rows, strict=True)]
    x = torch.zeros(1, 2, dtype=torch.float64)
    lower, upper = (side[0].tolist() for side in slopes_of(model, x, x + 1, x.new_tensor([[1, 0]])))
    assert all(low <= own <= high for low, own, high in zip(lower, exact, upper, strict=True))
    assert not is_monotone or min(lower) >= 0


@settings(max_examples=cases(100, 1000))
@given(st.lists(st.tuples(st.floats(-1e300, 1e300), st.floats(-10, 10)), min_size=1, max_size=4))
def test_a_sum_of_products_is_bounded_at_any_size(pairs):
    first, second = torch.tensor([pairs], dtype=torch.float64).unbind(2)
    least = float(least_sum(product(Bounds(first, first), Bounds(second, second)).lower))
    assert least <= sum(Fraction(a) * Fraction(b) for a, b in pairs)


def test_a_product_has_no_slopes():
    x = torch.zeros(1, 2)
    with pytest.raises(NoSlopesError):
        slopes_of(Apply(lambda x: x[:, :1] * x[:, 1:]), x, x + 1, x[:, :1].double())


BOX = ["(<= -1 A[0] 1)", "(<= -1 A[1] 1)", "(<= -1 C[0] 1)", "(= A[1] C[1])"]
LATER, EARLIER = "(>= C[0] A[0])", "(<= (* 2 C[0]) (* 2 A[0]))"
# Its slope in x is 2 or 1/2, but the weights' signs do not show that.
STEEP = ([[1, 1], [-1, -1], [1, 0]], [0, 0, 2]), ([[1, 0.5, 1]], [0])
# Its slope is 1 or 0.
FLAT = ([[1, 1]], [0]), ([[1]], [0])
# Its slope is 1, but -1 where x is from 1/4 to 1/4 + 1/1024.
DIP = ([[1, 0]] * 3, [2, -0.25, -0.25 - 1 / 1024]), ([[1, -2, 2]], [0])


@pytest.mark.parametrize(
    ("layers", "claims", "verdict"),
    [
        (STEEP, [LATER, "(< D[0] B[0])"], "unsat"),
        (STEEP, [EARLIER, "(> D[0] B[0])"], "unsat"),
        (STEEP, [EARLIER, "(< D[0] B[0])"], "sat"),
        (STEEP, [LATER, "(<= D[0] B[0])"], "sat"),
        (STEEP, ["(> C[0] A[0])", "(<= D[0] B[0])"], "unsat"),
        (STEEP, ["(< C[0] A[0])", "(>= D[0] B[0])"], "unsat"),
        (STEEP, [LATER, "(> (- D[0] B[0]) (* 2.001 (- C[0] A[0])))"], "unsat"),
        (STEEP, [LATER, "(> (- D[0] B[0]) (* 1.999 (- C[0] A[0])))"], "sat"),
        (STEEP, [LATER, "(< (* 0.9 D[0]) B[0])"], "sat"),
        (STEEP, [LATER, "(or (< D[0] B[0]) (> D[0] 4))"], "sat"),
        (STEEP, [LATER, "(< D[0] (+ B[0] 0.001))"], "sat"),
        (STEEP, ["(< D[0] B[0])"], "sat"),
        (FLAT, [LATER, "(< D[0] B[0])"], "unsat"),
        (FLAT, ["(> C[0] A[0])", "(<= D[0] B[0])"], "sat"),
        (DIP, [LATER, "(< D[0] B[0])"], "sat"),
    ],
    ids=range(15),
)
def test_verdicts_worked_by_hand(tmp_path, layers, claims, verdict):
    network = export_onnx(by_hand(*layers), torch.zeros(1, 2), tmp_path / "n.onnx")
    result = kr.verify(network, pair(tmp_path, BOX + claims), timeout=20)
    assert (result.verdict, result.reason) == (verdict, None)
    if verdict == "sat":
        assert_witness_of_pair(result, BOX + claims, network, network)


@pytest.mark.parametrize("seed", range(cases(1, 8)))
@pytest.mark.parametrize("activation", [nn.ReLU, nn.Tanh])
def test_the_least_slope_of_a_random_network(tmp_path, activation, seed):
    """It is monotone once more than the steepest fall on a grid is added, and not with less."""
    model = dense(2, 8, 8, 1, activation=activation, seed=seed)
    grid = torch.cartesian_prod(*[torch.linspace(-1, 1, 301)] * 2).requires_grad_()
    least = torch.autograd.grad(model(grid).sum(), grid)[0][:, 0].min().item()
    network = export_onnx(model, torch.zeros(1, 2), tmp_path / "n.onnx")
    for slope, verdict in ((least - 0.05, "unsat"), (least + 0.01, "sat")):
        claims = [*BOX, LATER, f"(< (- D[0] B[0]) (* {slope} (- C[0] A[0])))"]
        assert kr.verify(network, pair(tmp_path, claims), timeout=30).verdict == verdict


def test_two_networks_that_differ_have_no_slopes_between_them(tmp_path):
    lower = FLAT[0], ([[1]], [-1])
    files = [
        export_onnx(by_hand(*layers), torch.zeros(1, 2), tmp_path / f"{number}.onnx")
        for number, layers in enumerate((FLAT, lower))
    ]
    query = pair(tmp_path, [*BOX, LATER, "(< D[0] B[0])"], relation="(isomorphic-to f)")
    assert kr.verify(files, query, timeout=20).verdict == "sat"


def test_slopes_go_on_when_the_ladder_gives_up(tmp_path, monkeypatch):
    monkeypatch.setattr("krelu_torch._api.verification.verify._FOR_SLOPES", 0)
    network = export_onnx(by_hand(*FLAT), torch.zeros(1, 2), tmp_path / "n.onnx")
    assert kr.verify(network, pair(tmp_path, [*BOX, LATER, "(< D[0] B[0])"])).verdict == "unsat"
