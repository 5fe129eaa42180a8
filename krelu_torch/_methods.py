"""The methods: small frozen objects, each a short recipe over shared parts."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import torch

from ._arguments import check_count, check_positive
from ._attacks import attack
from ._branching.search import branch_and_bound
from ._dual.ascent import Schedule, minimise, tighten_block
from ._dual.relaxation import Relaxation, in_relaxations
from ._errors import OutOfTimeError, TooLargeError
from ._krelu import strategies
from ._krelu.octahedra import HullRecipe, add_hulls, neuron_weights
from ._propagation.passes import Effort, Propagation
from ._query import Query

if TYPE_CHECKING:
    from ._programs.stage import SolverStage


class Method:
    """A way to bound a network. A string names one with its defaults."""

    _name: ClassVar[str]
    #: Whether it works on a batch of images at once, and not on one after another.
    _batched: ClassVar[bool] = True

    def __new__(cls, *args: Any, **options: Any) -> Any:
        known = [field.name for field in dataclasses.fields(cls)]  # type: ignore[arg-type]
        if unknown := sorted(set(options) - set(known)):
            raise TypeError(
                f"{cls.__name__} has no option {unknown[0]!r}; its options are: "
                f"{', '.join(known) or 'none'}"
            )
        return super().__new__(cls)

    @property
    def _label(self) -> str:
        return self._name

    def _check(self, norm: float) -> None:
        """Raises if the method cannot take regions of this norm."""

    def _run(self, query: Query) -> None:
        raise NotImplementedError


class Propagating(Method):
    """A method that is one pass over the network, and differentiable."""

    _effort: ClassVar[Effort] = Effort.UNSTABLE
    _parallel: ClassVar[bool] = False

    def _propagate(self, query: Query, *, lines: bool = True) -> Propagation:
        every = query.every_neuron and self._effort is Effort.UNSTABLE
        propagation = Propagation(query.graph, query.region, query.budget, query.inner)
        return propagation.run(
            Effort.ALL if every else self._effort, lines=lines, parallel=self._parallel
        )

    def _run(self, query: Query) -> None:
        query.lower = self._propagate(query).lower(query.objective)


@dataclass(frozen=True)
class IBP(Propagating):
    """Interval propagation."""

    _name, _effort = "ibp", Effort.NONE

    def _run(self, query: Query) -> None:
        query.lower = self._propagate(query, lines=False).interval_lower(query.objective)


@dataclass(frozen=True)
class FastLin(Propagating):
    """Back-substitution with parallel lines (Fast-Lin, DeepZ)."""

    _name, _parallel = "fastlin", True


@dataclass(frozen=True)
class Crown(Propagating):
    """Back-substitution with the lines that leave the least area (CROWN, DeepPoly)."""

    _name = "crown"


@dataclass(frozen=True)
class CrownIBP(Propagating):
    """Intervals inside the network, and one back-substitution at the end."""

    _name, _effort = "crown-ibp", Effort.NONE


class Refining(Method):
    """A method that starts from CROWN's bounds and tightens them."""

    def _run(self, query: Query) -> None:
        with torch.no_grad():
            if not query.inner:
                Crown()._run(query)
            if not query.settled:
                self._refine(query)

    def _refine(self, query: Query) -> None:
        raise NotImplementedError


def _ascend_rows(query: Query, relaxation: Relaxation, steps: int) -> None:
    rows = query.open_rows()
    goal = None if query.goal is None else query.goal[:, None]
    objective = query.objective.take(rows)
    query.prove(rows, minimise(relaxation, relaxation.output, objective, Schedule(steps), goal))


def _sweep(
    query: Query,
    relaxation: Relaxation,
    steps: int,
    after_block: Callable[[int], None] | None = None,
) -> None:
    """Dual ascent for every block in turn, and then for the rows."""
    if query.goal is not None:
        # The rows alone are cheap, and often enough.
        _ascend_rows(query, relaxation, steps)
    for k in range(relaxation.output):
        if query.settled:
            return
        tighten_block(relaxation, k, Schedule(steps))
        if after_block is not None:
            after_block(k)
    _ascend_rows(query, relaxation, 3 * steps)


def _solver_stage(
    query: Query, relaxation: Relaxation, solver: str | None, exact: bool = False
) -> SolverStage:
    from ._programs.stage import SolverStage

    return SolverStage(query, relaxation, solver, exact)


def _check_solver(solver: str | None, norm: float, *, integer: bool = False) -> None:
    from ._programs.solvers import choose_solver

    choose_solver(solver, norm, integer=integer)


@dataclass(frozen=True)
class AlphaCrown(Refining):
    """Lines chosen by dual ascent, for every bound anew.

    Each inner bound gets ``steps`` steps, and the final ones three times as many.
    """

    steps: int = 20
    _name = "alpha-crown"

    def __post_init__(self) -> None:
        check_count(self.steps, "steps")

    def _refine(self, query: Query) -> None:
        in_relaxations(query, lambda part, relaxation: _sweep(part, relaxation, self.steps))


@dataclass(frozen=True)
class TriangleLP(Refining):
    """The triangle LP: for the outputs only, or with ``refine`` for every unstable neuron too."""

    refine: bool = False
    solver: str | None = None
    _batched = False

    @property
    def _label(self) -> str:
        return "lp-all" if self.refine else "lp-last"

    def _check(self, norm: float) -> None:
        _check_solver(self.solver, norm)

    def _refine(self, query: Query) -> None:
        def solve(image: Query, relaxation: Relaxation) -> None:
            stage = _solver_stage(image, relaxation, self.solver)
            for k in range(relaxation.output if self.refine else 0):
                stage.tighten(k, relaxation.blocks[k].unstable[0].nonzero()[:, 0])
            stage.bound_rows()
            # With no unstable neuron left there is no LP, and one pass is exact.
            _ascend_rows(image, relaxation, 0)

        in_relaxations(query, solve, alone=True)


@dataclass(frozen=True)
class _Grouping(Refining):
    k: int = 3
    steps: int = 20
    groups: str | strategies.Grouping = "auto"
    directions: str | strategies.DirectionRule = "all"

    def __post_init__(self) -> None:
        check_count(self.k, "k", 1)
        check_count(self.steps, "steps")
        if self.k > strategies.LARGEST_GROUP:
            raise TooLargeError(
                f"k is at most {strategies.LARGEST_GROUP}, not {self.k}; 3 is usual"
            )
        strategies.relational_directions(self._recipe.directions, self.k)

    @property
    def _recipe(self) -> HullRecipe:
        groups = _looked_up(self.groups, strategies.GROUPINGS, "groups")
        directions = _looked_up(self.directions, strategies.DIRECTIONS, "directions")
        return HullRecipe(self.k, groups, directions, self.steps // 10)

    def _add_hulls(self, query: Query, relaxation: Relaxation, k: int) -> None:
        add_hulls(relaxation, k, self._recipe, query.objective.take(query.open_rows()))


def _looked_up(choice: Any, table: dict[str, Any], option: str) -> Any:
    if callable(choice):
        return choice
    if not isinstance(choice, str) or choice not in table:
        raise ValueError(
            f"unknown {option} {choice!r}: pass a function, or one of {', '.join(table)}"
        )
    return table[choice]


@dataclass(frozen=True)
class KReLUDual(_Grouping):
    """k-ReLU solved by dual ascent on the device, with no LP.

    ``groups`` and ``directions`` name a strategy, or are a function of your own.
    """

    _name = "krelu-dual"

    def _refine(self, query: Query) -> None:
        def solve(part: Query, relaxation: Relaxation) -> None:
            _sweep(part, relaxation, self.steps, lambda k: self._add_hulls(part, relaxation, k))

        in_relaxations(query, solve)


@dataclass(frozen=True)
class KReLU(_Grouping):
    """k-ReLU with hulls by cdd and LPs by cvxpy, on top of the dual ascent.

    The final bounds always get an LP. So do ``lp_neurons`` unstable neurons of each layer, those
    that weigh most on the final bounds, or ``"all"`` of them.
    """

    lp_neurons: int | Literal["all"] = 0
    solver: str | None = None
    _name, _batched = "krelu", False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lp_neurons != "all":
            check_count(self.lp_neurons, 'lp_neurons, unless it is "all",')

    def _check(self, norm: float) -> None:
        _check_solver(self.solver, norm)

    def _refine(self, query: Query) -> None:
        def solve(image: Query, relaxation: Relaxation) -> None:
            stage = _solver_stage(image, relaxation, self.solver)

            def after_block(k: int) -> None:
                block = relaxation.blocks[k]
                if self.lp_neurons and block.size:
                    weight = neuron_weights(relaxation, k, image.objective) * (
                        block.upper - block.lower
                    )
                    order = weight[0].argsort(descending=True)
                    order = order[block.unstable[0, order]]
                    stage.tighten(
                        k, order if self.lp_neurons == "all" else order[: self.lp_neurons]
                    )
                self._add_hulls(image, relaxation, k)

            _sweep(image, relaxation, self.steps, after_block)
            if _within_reach(image, relaxation):
                stage.bound_rows()

        in_relaxations(query, solve, alone=True)


def _within_reach(image: Query, relaxation: Relaxation) -> bool:
    """Whether the LP may meet the goal: the ascent has come most of the way to its optimum."""
    if image.goal is None or image.settled:
        return not image.settled
    start = minimise(relaxation, relaxation.output, image.objective, Schedule(0))
    return bool((image.lower + (image.lower - start).relu() > image.goal).all())


@dataclass(frozen=True)
class _Searching(Refining):
    timeout: float | None = None
    _batched = False
    #: The seconds for one image when neither the method nor ``certify`` sets a limit.
    _default_timeout: ClassVar[float] = 10.0

    def __post_init__(self) -> None:
        if self.timeout is not None:
            check_positive(self.timeout, "timeout")

    def _refine(self, query: Query) -> None:
        def solve(image: Query) -> None:
            if self.timeout is not None or image.goal is None:
                image.budget = image.budget.within(self.timeout or self._default_timeout)
            try:
                if not image.settled:
                    self._search(image)
            except OutOfTimeError:
                query.budget.check()

        query.in_parts(1, solve)

    def _search(self, image: Query) -> None:
        raise NotImplementedError


@dataclass(frozen=True)
class Branch(_Searching):
    """Branch and bound: complete on piecewise linear networks, given time.

    ``timeout`` is seconds for one image. With ``k`` above 1, every node of the search also has the
    k-ReLU constraints of disjoint groups.
    """

    k: int = 1
    _name = "branch"

    def __post_init__(self) -> None:
        super().__post_init__()
        KReLUDual(self.k)

    def _search(self, image: Query) -> None:
        if not image.objective.rows:
            return AlphaCrown()._refine(image)
        if not image.graph.piecewise_linear:
            # Splits do nothing for a curve's lines, so those get a full ascent first.
            AlphaCrown()._refine(image)
        if image.goal is None:
            # The least values seen are what the search has to reach.
            attack(image, rows=32, starts=2, steps=20)
        return branch_and_bound(image, KReLUDual(self.k, steps=0)._recipe if self.k > 1 else None)


@dataclass(frozen=True)
class Auto(_Searching):
    """The cheapest method that decides each image: CROWN, the attack, then ever deeper search."""

    _name = "auto"

    def _search(self, image: Query) -> None:
        image.step = Branch._name
        Branch()._search(image)


@dataclass(frozen=True)
class Milp(_Searching):
    """The exact mixed-integer program, through cvxpy. At ``timeout`` it gives the bound so far."""

    solver: str | None = None
    _name, _default_timeout = "milp", 60.0

    def _check(self, norm: float) -> None:
        _check_solver(self.solver, norm, integer=True)

    def _search(self, image: Query) -> None:
        relaxation = Relaxation(image.graph, image.region, image.inner, image.budget)
        # Tighter inner bounds mean fewer binary variables.
        _sweep(image, relaxation, AlphaCrown().steps)
        _solver_stage(image, relaxation, self.solver, exact=True).bound_rows()


METHODS: dict[str, Method] = {
    method._label: method
    for method in (
        IBP(),
        FastLin(),
        Crown(),
        CrownIBP(),
        AlphaCrown(),
        TriangleLP(),
        TriangleLP(refine=True),
        KReLU(),
        KReLUDual(),
        Branch(),
        Milp(),
        Auto(),
    )
}


def as_method(method: str | Method) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in METHODS:
        return METHODS[method]
    raise ValueError(
        f"unknown method {method!r}: pass an object such as KReLU(k=3), or one of "
        + ", ".join(METHODS)
    )
