"""What a wrapped model inside another model says of the outer one.

Its ``domain`` and ``normalized`` are about its own input, and its ``output`` and ``threshold``
about what it returns. They carry over if the outer model hands that on as it is.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from krelu_torch._base.arithmetic import exact_arithmetic
from krelu_torch._base.errors import warn
from krelu_torch._base.rounding import gamma
from krelu_torch._model.graph.heads import Head
from krelu_torch._model.modes import evaluating
from krelu_torch._model.runners import handing_through
from krelu_torch._model.units import agreed_columns, as_normalisation


class Options(NamedTuple):
    """The keywords of ``wrap``. ``None`` stands for one that was not given."""

    domain: Any = None
    normalized: Any = None
    output: Any = None
    threshold: float | None = None
    memory_budget: int | None = None
    #: The names of the example's columns.
    columns: tuple[str, ...] | None = None


@dataclass
class _Use:
    """An inner wrapper, with what it was given and what it returned in one run."""

    options: Options
    given: Any = None
    returned: Any = None


@torch.no_grad()
def inherited(
    stated: Options, model: nn.Module, x: Tensor, options_of: Callable[[nn.Module], Options | None]
) -> Options:
    """The ``stated`` options, and for the others those of the wrappers that ``model`` holds.

    ``x`` is a batch of one with no two entries alike. ``options_of`` recognises a wrapper.
    """
    uses, returned = _uses(model, x, options_of)
    found: dict[str, list[Any]] = {name: [] for name in Options._fields}
    lost, units_of_domains = list[str](), []
    for use in uses:
        own, through = use.options, _is_the_input(use.given, x)
        carried = _of_the_output(use, stated.output, returned)
        carried |= {"memory_budget": True, "columns": through or None}
        carried |= {"domain": through, "normalized": through}
        if through:
            domain, normalized = (_in_shape(pair, use.given.shape, x.shape) for pair in own[:2])
            own = own._replace(domain=domain, normalized=normalized)
            units_of_domains += [own.normalized] * (own.domain is not None)
        for name, value in own._asdict().items():
            if value is None or getattr(stated, name) is not None or carried[name] is None:
                continue
            if carried[name]:
                found[name].append(value)
            elif value is not False:
                lost.append(name)
    if lost := [name for name in dict.fromkeys(lost) if not found[name]]:
        warn(_not_inherited(lost))
    domains = found.pop("domain")
    options = stated._replace(**{name: _agreed(name, all) for name, all in found.items() if all})
    if not domains:
        return options
    units = as_normalisation(options.normalized, tuple(x.shape[1:]))
    domains = [_in_units(*pair, units) for pair in zip(domains, units_of_domains, strict=True)]
    return options._replace(domain=_agreed("domain", domains))


def _of_the_output(use: _Use, output: Any, returned: Any) -> dict[str, bool | None]:
    """Whether ``output`` and ``threshold`` carry over. ``None`` is for one that cannot matter."""
    if use.returned is returned is not None and output is None:
        return {"output": True, "threshold": True}
    outer, inner = _picked(output, returned), _picked(use.options.output, use.returned)
    if outer is None:
        return {"output": None, "threshold": None}
    has_chosen = isinstance(returned, Tensor) or outer is inner or inner is None
    return {
        "output": None if has_chosen else False,
        "threshold": outer is inner if outer.numel() == 1 or outer is inner else None,
    }


def _picked(output: Any, returned: Any) -> Tensor | None:
    with suppress(Exception):
        return Head(output).pick(returned)
    return None


def _in_units(domain: Any, old: Any, new: Any) -> Any:
    """The same inputs under another normalisation, rounded outwards.

    A domain of which no units were stated takes the new ones.
    """
    if old is None or not (old or new) or (old and new and _same(old, new)):
        return domain
    (old_mean, old_std), (mean, std) = old or (0.0, 1.0), new or (0.0, 1.0)
    sides = []
    for sign, side in zip((-1, 1), domain, strict=True):
        size = (side.abs() + abs(old_mean)) / old_std * std + abs(mean)
        sides.append((side - old_mean) / old_std * std + mean + sign * gamma(8, side.dtype) * size)
    return tuple(sides)


def _uses(
    model: nn.Module, x: Tensor, options_of: Callable[[nn.Module], Options | None]
) -> tuple[list[_Use], Any]:
    """Each call of a wrapper in one run, each wrapper that is only held, and the model's output."""
    uses, called, thread, returned = list[_Use](), set[int](), threading.get_ident(), None

    def enter(module: nn.Module, args: Any) -> None:
        if threading.get_ident() != thread or (options := options_of(module)) is None:
            return
        # A wrapper answers for those inside it, whose options it has taken over or overruled.
        if any(use.returned is None for use in uses):
            called.add(id(module))
            return
        use = _Use(options, args[0].clone() if args and isinstance(args[0], Tensor) else None)
        uses.append(use)
        called.update(map(id, module.modules()))

        def leave(module: nn.Module, args: Any, result: Any) -> None:
            use.returned = result
            hook.remove()

        # It comes after the wrapper's own hooks, which a global hook would not.
        hook = stack.enter_context(module.register_forward_hook(leave))

    with ExitStack() as stack:
        stack.enter_context(exact_arithmetic(x.device))
        stack.enter_context(evaluating(model))
        stack.enter_context(handing_through(model))
        stack.enter_context(nn.modules.module.register_module_forward_pre_hook(enter))
        # The capture that follows explains a failure better.
        with suppress(Exception):
            returned = model(x.clone())
    held = (options_of(module) for module in model.modules() if id(module) not in called)
    return uses + [_Use(options) for options in held if options is not None], returned


def _is_the_input(given: Tensor | None, x: Tensor) -> bool:
    return given is not None and torch.equal(given.flatten().to(x), x.flatten())


def _in_shape(pair: Any, inner: torch.Size, outer: torch.Size) -> Any:
    """A domain or a normalisation, for the same entries in the ``outer`` shape."""
    if inner == outer or not pair:
        return pair
    return tuple(t if not t.dim() else t.expand(inner).reshape(outer)[0] for t in pair)


def _agreed(name: str, values: list[Any]) -> Any:
    if name == "memory_budget":
        return min(values)
    if name == "columns":
        return agreed_columns(*values)
    for other in values[1:]:
        if not _same(values[0], other):
            raise ValueError(
                f"the model holds wrapped models that disagree on {name}: {_shown(values[0])} and "
                f"{_shown(other)}. Say which holds for the whole model: wrap(model, x, {name}=...)"
            )
    return values[0]


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, tuple) and isinstance(other, tuple):
        return all(bool((a == b).all()) for a, b in zip(one, other, strict=True))
    return bool(one == other)


def _shown(value: Any) -> str:
    if not isinstance(value, tuple):
        return repr(value)
    return str(tuple([round(x, 6) for x in part.flatten()[:4].tolist()] for part in value))


def _not_inherited(names: list[str]) -> str:
    stated = ", ".join(f"{name}=..." for name in names)
    return (
        f"the model holds a wrapped model with its own {' and '.join(names)}, but does not just "
        "hand its input and output through to it. So that could be meant for the whole model, or "
        "for the inner one alone, and it is taken as the second: eps is in the outer model's own "
        f"units, and nothing is inherited. To say which you mean, use wrap(model, x, {stated})"
    )
