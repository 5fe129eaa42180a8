"""What each optional part of the package adds: the same work with it and without it.

To measure another part, add an entry to ``PARTS``. Its ``off`` patches the package, which has no
options for this. Times are the process's CPU seconds, on one thread.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import torch

import krelu_torch as kr
from krelu_torch._base.fusion import dispatch, patches, pending, tiles, transposed
from krelu_torch._io.vnnlib.reading import read_vnnlib
from krelu_torch._proof.crown import passes, relevance
from krelu_torch._proof.crown.anchors import Anchors
from krelu_torch._proof.crown.chain import Chain
from krelu_torch._proof.relaxation.layout import Layout
from krelu_torch._proof.relaxation.relaxation import Relaxation
from krelu_torch._proof.relaxation.walk import GraphMap
from krelu_torch._proof.trees.boxes import Halves
from krelu_torch._solve import tuning
from krelu_torch._solve.ascent import ascent
from krelu_torch._solve.cuts.fan_in import FanInCuts
from krelu_torch._solve.cuts.for_search import Cutter
from krelu_torch._solve.cuts.windows import WindowCuts
from krelu_torch._solve.methods import krelu, propagating
from krelu_torch._solve.search.rows import RowSearch
from krelu_torch._solve.simplex.search import SimplexSearch

from .common import instances, public_networks, small_problems
from .common.cases import Case
from .common.command import header, parser, row
from .common.counting import counted_nodes

#: Does the work once, and says what it achieved.
Work = Callable[[], str]
#: Takes a method, and gives its margins ``[regions, classes]``.
Margins = Callable[[object], torch.Tensor]


class Workload(NamedTuple):
    name: str
    #: Loads the data. That is not timed.
    prepare: Callable[[], Work]
    #: The two sides take turns, and each keeps its best time.
    turns: int = 1


class Part(NamedTuple):
    description: str
    off: Callable[[], AbstractContextManager[object]]
    workloads: list[Workload]


def bounding(name: str, count: int, method: str = "crown", turns: int = 3) -> Workload:
    """The smallest margins of a case's first images, with no time limit."""

    def prepare() -> Work:
        case = Case.load(name, count)
        return lambda: f"mean margin {case.margins(method).amin(1).mean():.4g}"

    return Workload(f"{name}, `{method}` on {count}", prepare, turns)


def open_images(name: str, count: int) -> Margins:
    """The first images that CROWN and the attack leave."""
    return Case.load(name, 100).left_open(count).margins


def open_boxes(name: str, count: int) -> Margins:
    """The first boxes that CROWN leaves of a VNN-COMP benchmark with one classifier."""
    found = [i for i in instances.matching([name], *instances.FOLDERS) if i.verdict != "sat"]
    model = kr.load_onnx(found[0].network)
    boxes = np.array([(c.lower, c.upper) for i in found for c in read_vnnlib(i.property).cases])
    lower, upper = torch.tensor(boxes).float().unflatten(2, model.input_shape).unbind(1)
    net, labels = kr.wrap(model, lower[:1]), model((lower + upper) / 2).argmax(1)
    left = (net.margins(kr.Box(lower, upper), labels).amin(1) <= 0).nonzero()[:count, 0]
    return partial(net.margins, kr.Box(lower[left], upper[left]), labels[left])


def tightening(load: Callable[[str, int], Margins], name: str, count: int, steps: int) -> Workload:
    """The mean gain of ``krelu-dual`` on CROWN's smallest margin, with no time limit."""

    def prepare() -> Work:
        margins = load(name, count)
        crown = margins("crown").amin(1)

        def work() -> str:
            least = margins(kr.KReLUDual(steps=steps)).amin(1)
            return f"{int((least > 0).sum())} of {len(least)}, gain {(least - crown).mean():.3g}"

        return work

    return Workload(f"{name}, {steps} steps", prepare)


def certifying(name: str, count: int, method: str = "auto", timeout: float = 5.0) -> Workload:
    """The verdicts in a time limit, on the first images that CROWN and the attack leave."""

    def prepare() -> Work:
        case = Case.load(name, 100).left_open(count)

        def work() -> str:
            with counted_nodes() as nodes:
                report = case.certify(method=method, timeout=timeout, workers=1)
            return f"{int(report.certified.sum())} of {len(report)}, {sum(nodes):,} nodes"

        return work

    return Workload(f"{name}, `{method}` for {timeout:g} s an image", prepare)


def searching(name: str, count: int, timeout: float = 3.0) -> Workload:
    """How far ``auto`` stays short of a proof, on the hardest images that the attack leaves."""

    def prepare() -> Work:
        case = Case.load(name, 100)
        case = case.take(case.hardest(count))

        def work() -> str:
            report = case.certify(timeout=timeout, workers=1, attack=False)
            short = report.margin.clamp(max=0).mean()
            return f"{int(report.certified.sum())} of {count}, mean shortfall {-short:.3g}"

        return work

    return Workload(f"{name}, `auto` for {timeout:g} s an image", prepare)


def on_l2_balls(name: str, count: int, timeout: float = 1.0) -> Workload:
    def prepare() -> Work:
        model, images, labels, eps = public_networks.load(name)
        net = kr.wrap(model, images[:1], normalized=False)
        options = {"eps": eps, "norm": 2, "timeout": timeout, "workers": 1}
        certify = partial(kr.certify, net, images[:count], labels[:count], **options)
        return lambda: f"{int(certify().certified.sum())} of {count}"

    return Workload(f"{name}, `auto` for {timeout:g} s an image", prepare)


def verifying(name: str, timeout: float = 30.0, turns: int = 1) -> Workload:
    """The verdict on the first instance of VNN-COMP whose files' names contain ``name``."""

    def prepare() -> Work:
        instance = instances.matching([name], *instances.FOLDERS)[0]

        def work() -> str:
            with counted_nodes() as nodes:
                return f"{instance.verify(timeout).verdict}, {sum(nodes):,} nodes"

        return work

    return Workload(f"`verify`, {name}", prepare, turns)


def proving(kind: Callable[..., small_problems.Problem], *shapes: tuple[int, ...]) -> Workload:
    """How many small problems get a proof in 10 s each, with a margin of 0.001."""

    def prepare() -> Work:
        problems = [(own := kind(*sizes), own.least() - 1e-3) for sizes in shapes]
        return lambda: f"{sum(own.holds_above(t, 10) for own, t in problems)} of {len(shapes)}"

    return Workload(f"small problems: {kind.__name__}", prepare)


def mixing(*sizes: int) -> Workload:
    """The bound of a short search on the largest of a random network's outputs."""

    def prepare() -> Work:
        model, box = small_problems.conjunction(*sizes)
        net = kr.wrap(model, box.lower)
        return lambda: f"bound {float(net.bounds(box, kr.Branch(2)).lower):.3g}"

    return Workload(f"the largest of {sizes[-1]} outputs, `branch` for 2 s", prepare)


def training(name: str, count: int, method: str = "crown-ibp") -> Workload:
    def prepare() -> Work:
        case = Case.load(name, count)

        @torch.enable_grad()
        def work() -> str:
            loss = kr.certified_loss(
                case.net, case.images, case.labels, eps=case.eps, method=method
            )
            loss.backward()
            return f"loss {loss.item():.4g}"

        return work

    return Workload(f"{name}, a step of `{method}` on {count}", prepare, turns=10)


def no_groups_on_curves() -> AbstractContextManager[object]:
    add_groups = krelu.add_groups

    def on_hinges_only(problem, i, *rest) -> None:
        if problem.relaxation.blocks[i].is_hinge:
            add_groups(problem, i, *rest)

    return patch.object(krelu, "add_groups", on_hinges_only)


def never_made(kind: type) -> Callable[[], AbstractContextManager[object]]:
    return partial(patch.object, kind, "make", lambda *_: None)


def in_plain_torch(kernel: type) -> Callable[[], AbstractContextManager[object]]:
    return partial(patch.object, kernel, "or_else", lambda plain, *_, **__: plain())


CONVOLUTIONS = [
    bounding("mnist_convsmall", 100),
    bounding("cifar_cnn_a_mix", 100),
    bounding("cifar_resnet2b", 16),
    bounding("cnn7", 1, turns=2),
    training("cifar_cnn_a_mix", 128),
]
BOUNDS = [
    bounding("mnist_6x100", 100),
    bounding("cifar_cnn_a_mix", 100),
    bounding("mnist_6x100", 4, "alpha-crown"),
    bounding("mnist_convsmall", 4, "alpha-crown"),
]
PARTS = {
    "fan-in-cuts": Part(
        "cuts over each neuron's inputs, in the search",
        never_made(FanInCuts),
        [searching("mnist_6x100", 8), searching("cifar_cnn_a_mix", 6)],
    ),
    "noise": Part(
        "fan-in cuts read the noise of earlier ReLUs, and not their outputs",
        partial(patch.object, GraphMap, "noisy_before", lambda *_: []),
        [searching("mnist_6x100", 8), searching("cifar_resnet2b", 4)],
    ),
    "fill": Part(
        "the search's fan-in cuts end where a layer's bounds fill too little of their box",
        partial(patch.object, tuning, "LEAST_FILL", 0.0),
        [searching("mnist_6x100", 8), searching("mnist_9x200", 4, 10)],
    ),
    "sparse-cuts": Part(
        "cuts from separation, in the search on the margins",
        partial(patch.object, Cutter, "add_cuts", lambda *_: False),
        [searching("mnist_cnn_a_adv", 4, 8), searching("cifar_cnn_a_mix", 4, 8)],
    ),
    "window-cuts": Part(
        "cuts over the windows of max pooling, in `krelu-dual`",
        never_made(WindowCuts),
        [tightening(open_images, "mnist_conv_maxpool", 3, 8)],
    ),
    "ball": Part(
        "the l_2 balls' constraints in the ascent",
        partial(patch.object, Relaxation, "ball_constraints", lambda *_: None),
        [on_l2_balls("l2_mnist_mlp", 20), on_l2_balls("l2_cifar_cnn_a", 20)],
    ),
    "clipping": Part(
        "the search on the inputs clips each box by its planes",
        partial(patch.object, Halves, "clip", lambda *_: None),
        [
            verifying("3_3_batch_2000.onnx acasxu/prop_2", turns=2),
            verifying("quadrotor2d_state_9", turns=2),
        ],
    ),
    "lps": Part(
        "the search with LPs and lemmas, on small problems",
        partial(patch.object, SimplexSearch, "go_on", lambda *_: None),
        [
            proving(small_problems.monotone, (4, 8), (8, 12), (20, 10), (10, 6, 6)),
            proving(small_problems.equivalent, (5, 12), (30, 12), (12, 6, 6)),
            proving(small_problems.conjunction, (14, 16, 16, 4), (30, 24, 4), (20, 12, 12, 12, 4)),
            verifying("unsat_v39_c155"),
        ],
    ),
    "mixtures": Part(
        "the joint multipliers of a final maximum move by their logits",
        partial(patch.object, ascent, "final_maxima", lambda _: set()),
        [mixing(20, 30, 30, 5), mixing(40, 30, 30, 9), mixing(30, 40, 16)],
    ),
    "curve-groups": Part(
        "groups on smooth activations, in `krelu-dual`",
        no_groups_on_curves,
        # More steps without the groups take as long as fewer with them.
        [
            *(tightening(open_images, "mnist_sigmoid_6x200", 8, steps) for steps in (8, 20, 50)),
            *(tightening(open_boxes, "dist_shift", 8, steps) for steps in (20, 50)),
        ],
    ),
    "zonotopes": Part(
        "a forward pass of zonotopes before CROWN, on large networks with few free inputs",
        partial(patch.object, propagating, "zonotope_fraction", lambda *_: 0.0),
        [
            verifying("cifar_bias_field_17", turns=2),
            verifying("cifar_bias_field_55"),
            verifying("imgSz32_nCh_3_prop_1"),
            verifying("imgSz64_nCh_1_prop_1", timeout=90),
        ],
    ),
    "relevance": Part(
        "skipping the neurons that no output depends on, in large networks",
        partial(patch.object, relevance, "_LEAST_NEURONS", math.inf),
        [verifying("TinyYOLO_prop_000108"), verifying("TinyYOLO_prop_000304"), bounding("cnn7", 1)],
    ),
    "chain": Part(
        "CROWN's rows go through the live neurons alone",
        partial(patch.object, Chain, "route", lambda *_: (0, 1)),
        [
            bounding("cifar_resnet2b", 16),
            bounding("cifar_conv8", 4, turns=2),
            bounding("cifar_resnet20", 1, turns=1),
        ],
    ),
    "anchors": Part(
        "CROWN's rows first stop at a layer with tight bounds",
        partial(patch.object, Anchors, "is_due", lambda *_: False),
        [bounding("cifar_resnet20", 1, turns=1)],
    ),
    "kept": Part(
        "the relaxation keeps stable neurons as variables",
        partial(patch.object, Layout, "best", lambda *_: (0, 0)),
        [
            bounding("cifar_conv8", 1, "alpha-crown", 1),
            bounding("cifar_resnet6a", 2, "alpha-crown", 1),
        ],
    ),
    "finishing": Part(
        "a search that is near its proof goes on after its round",
        partial(patch.object, RowSearch, "finish_if_near", lambda *_: None),
        [certifying("cifar_resnet6a", 6)],
    ),
    "centred": Part(
        "IBP for a loss keeps the intervals' middles and radii",
        partial(
            patch.object, passes, "centred_step", lambda layer, inputs: layer.interval(*inputs)
        ),
        [training("cifar_cnn_a_mix", 128, "ibp"), training("mnist_convbig", 64, "ibp")],
    ),
    "tiles": Part(
        "`tiles.c`, which multiplies sparse links",
        in_plain_torch(tiles._Tiles),
        [bounding("cifar_resnet6a", 2, "alpha-crown", 1)],
    ),
    "patches": Part(
        "`patches.c`, which reads and trims patches",
        in_plain_torch(patches._Patches),
        CONVOLUTIONS,
    ),
    "transposed": Part(
        "`transposed.c`, which carries rows back through a layer and skips dead neurons",
        # With no vector width, the path for gradients is plain torch too.
        partial(patch.object, transposed, "vector_bytes", lambda: 0),
        [bounding("mnist_9x200", 100), *CONVOLUTIONS],
    ),
    "generated": Part(
        "the kernels that `@fused` generates",
        partial(patch.object, dispatch, "pending", SimpleNamespace(mode="off")),
        [*BOUNDS, training("cifar_cnn_a_mix", 128), certifying("mnist_6x100", 6, "branch", 3)],
    ),
    "kernels": Part(
        "all compiled kernels, which `KRELU_KERNELS=off` leaves out",
        partial(patch.object, pending, "mode", "off"),
        BOUNDS,
    ),
}


def compare(name: str, part: Part, workload: Workload) -> None:
    work, sides = workload.prepare(), (nullcontext, part.off)
    seconds, achieved = [math.inf, math.inf], ["", ""]
    for _ in range(workload.turns):
        for side, context in enumerate(sides):
            with context():
                began = time.process_time()
                achieved[side] = work()
                seconds[side] = min(seconds[side], time.process_time() - began)
    row(name, workload.name, *seconds, seconds[1] / seconds[0], *achieved)


@torch.no_grad()
def main() -> None:
    listed = "\n".join(f"  {name}: {part.description}" for name, part in PARTS.items())
    arguments = parser(f"{__doc__}\n{listed}")
    arguments.add_argument("parts", nargs="*", default=list(PARTS), help="by default all")
    names = arguments.parse_args().parts
    if unknown := [name for name in names if name not in PARTS]:
        arguments.error(f"there is no part {unknown[0]}; the parts are {', '.join(PARTS)}")
    torch.set_num_threads(1)
    pending.mode = "wait"
    header("part", "work", "s with", "s without", "ratio", "result with", "result without")
    for name in names:
        for workload in PARTS[name].workloads:
            compare(name, PARTS[name], workload)
