"""Hands a finished search to the proof. Nothing that the solver has said is believed."""

from __future__ import annotations

import numpy as np
import torch

from krelu_torch._base.tensors import converted, parts
from krelu_torch._proof.dual.targets import Targets
from krelu_torch._proof.dual.terms import Choice
from krelu_torch._proof.trees.lemmas import Lemmas

from ..ascent.ascent import step_work
from .trail import Lemma


def replay(target: Targets, last: Lemma) -> None:
    """Proves the lemmas on which the ``last`` one rests, and then that."""
    lemmas, needed, relaxation = Lemmas(target), _in_order(last), target.relaxation
    cases = [lemma for lemma in needed if lemma.on_x is not None]
    size = relaxation.budget.fit(3 * relaxation.map.width(target.stop), target.lower)
    for start in range(0, len(cases), size):
        _bound(lemmas, cases[start : start + size])
    relaxation.budget.spend(step_work(relaxation, target.stop, len(cases), {}, {}))
    numbers = {lemma: number for number, lemma in enumerate(cases)}
    for lemma in needed:
        if lemma.first is not None:
            steps = [(literal, numbers[other]) for literal, other in lemma.steps]
            numbers[lemma] = lemmas.add_resolvent(numbers[lemma.first], steps)


def _bound(lemmas: Lemmas, cases: list[Lemma]) -> None:
    dual = lemmas.add_cases([case.literals for case in cases])
    on_x = torch.from_numpy(np.stack([case.on_x for case in cases if case.on_x is not None], 1))
    on_x = converted(on_x, dual.objective.dtype, dual.objective.device)[None]
    sizes = [neurons.block.size for neurons in dual.neurons.values()]
    by_block = dict(zip(dual.neurons, parts(on_x, sizes, 1), strict=True))
    dual.evaluate(lambda i, weight: Choice(on_x=by_block[i]))
    dual.report()


def _in_order(last: Lemma) -> list[Lemma]:
    """It and all that it rests on, each after those that it uses."""
    done: dict[Lemma, None] = {}
    waiting = [last]
    while waiting:
        lemma = waiting[-1]
        used = [lemma.first, *(other for _, other in lemma.steps)] if lemma.first else []
        if missing := [other for other in used if other not in done]:
            waiting += missing
        else:
            done[waiting.pop()] = None
    return list(done)
