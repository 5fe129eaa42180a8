"""Takes each image through the steps, cheapest first, until one decides it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._graph.checking import check_weights
from .._graph.heads import cuts_at_one_half, logits_of
from .._methods import AlphaCrown, Auto, Propagating
from .._module import BoundedModule
from .._parallel import run_all
from .._resources import working_dtype
from .counterexamples import inside_region, predictions
from .data import Batch
from .deciding import Examiner, Finding
from .settings import Settings
from .verdicts import Status, Verdict

# Open images wait until there are this many, so that every worker has work.
_QUEUE = 256


@dataclass
class _Case:
    """An image that is still open, as a batch of one."""

    image: Batch
    finding: Finding


class Certifier:
    """Use it under ``exact_arithmetic`` and without gradients."""

    def __init__(self, net: BoundedModule, settings: Settings) -> None:
        check_weights(net.model)
        norm, method, attack = settings.norm, settings.method, settings.attack
        method._check(norm)
        self._net, self._timeout, self._workers = net, settings.timeout, settings.workers
        dtype, graph = working_dtype(net._dtype), net._graph()
        self._like = torch.zeros(0, dtype=dtype, device=net._device)
        self._threshold = 0.5 if cuts_at_one_half(graph) else 0.0
        logits = logits_of(graph, self._like)
        self._examiner = Examiner(
            logits, dtype, net._device, net.domain, norm, method, attack, net.memory_budget
        )
        self.classes = logits.nodes[-1].size

    @cached_property
    def _precise(self) -> Examiner:
        logits = logits_of(self._net._graph(torch.float64), self._like.double())
        return replace(self._examiner, graph=logits, dtype=torch.float64)

    def verdicts(self, batches: Iterable[Batch]) -> Iterator[Verdict]:
        """Each image's verdict as soon as it is known, in no particular order."""
        waiting: list[_Case] = []
        for batch in batches:
            size = max(1, self._net._images_at_once(self._examiner.graph, self._like) // 2)
            for start in range(0, len(batch), size):
                yield from self._screen(batch[start : start + size], waiting)
                if len(waiting) >= _QUEUE:
                    yield from self._finish(waiting)
                    waiting = []
        yield from self._finish(waiting)

    def _predict(self, inputs: Tensor) -> Tensor:
        net = self._net
        return predictions(net._plain, inputs.to(net._dtype).to(net._device), self._threshold).cpu()

    def _screen(self, batch: Batch, waiting: list[_Case]) -> Iterator[Verdict]:
        predicted = self._predict(batch.images)
        labels = predicted if batch.labels is None else batch.labels
        batch, correct = replace(batch, labels=labels), predicted == labels
        findings = self._examiner.screen(batch, self._timeout, correct)
        for row, (finding, right) in enumerate(zip(findings, correct.tolist(), strict=True)):
            case = _Case(batch[row : row + 1], finding)
            if not right:
                yield _verdict(case, Status.MISCLASSIFIED, decided_by="prediction")
            elif verdict := self._decided(case):
                yield verdict
            else:
                waiting.append(case)

    def _finish(self, cases: list[_Case]) -> Iterator[Verdict]:
        examiner, method = self._examiner, self._examiner.method
        steps: list[tuple[Callable[[], Examiner], Callable[[Finding], bool]]] = []
        if isinstance(method, Auto) and examiner.device.type != "cpu":
            # An accelerator does best on many images at once, so they all get the slopes first.
            steps.append((lambda: replace(examiner, method=AlphaCrown()), lambda f: not f.close))
        if not isinstance(method, Propagating):
            steps.append(
                (lambda: examiner, lambda f: not f.close or examiner.dtype == torch.float64)
            )
        if examiner.dtype != torch.float64:
            steps.append((lambda: self._precise, lambda f: f.close))
        for number, (make, applies) in enumerate(steps, 1):
            chosen = [case for case in cases if applies(case.finding)]
            cases = [case for case in cases if not applies(case.finding)]
            for case in self._refine(make(), chosen) if chosen else ():
                if verdict := self._decided(case):
                    yield verdict
                elif any(later(case.finding) for _, later in steps[number:]):
                    cases.append(case)
                else:
                    yield self._unknown(case)
        yield from map(self._unknown, cases)

    def _refine(self, examiner: Examiner, cases: list[_Case]) -> Iterator[_Case]:
        on_cpu = examiner.device.type == "cpu"
        together = examiner.method._batched and not on_cpu
        size = self._net._images_at_once(examiner.graph, self._like) if together else 1
        groups = [cases[start : start + size] for start in range(0, len(cases), size)]
        # On a CPU the workers take an image each. Otherwise they share one image's hulls and LPs.
        workers = min(self._workers, len(groups)) if on_cpu else 1
        examiner = replace(
            examiner,
            memory=examiner.memory // workers,
            workers=self._workers if workers == 1 else 1,
        )
        jobs = [
            (_joined([case.image for case in group]), self._seconds_left(group)) for group in groups
        ]
        for number, found in run_all(examiner.refine, jobs, workers):
            if isinstance(found, Exception):
                found = [Finding(error=f"{type(found).__name__}: {found}")] * len(groups[number])
            for case, new in zip(groups[number], found, strict=True):
                old = case.finding
                # A close call's margin was rounding's to decide, so it does not carry over.
                margin = new.margin if old.close else max(old.margin, new.margin)
                case.finding = replace(
                    new,
                    margin=margin,
                    seconds=old.seconds + new.seconds,
                    failures=old.failures + new.failures,
                )
                yield case

    def _seconds_left(self, cases: list[_Case]) -> float:
        # Computing a close call again may overrun a little: it is one pass if the margin is there.
        return sum(
            max(self._timeout - case.finding.seconds, 0.25 * case.finding.close) for case in cases
        )

    def _decided(self, case: _Case) -> Verdict | None:
        finding, image, net = case.finding, case.image, self._net
        if finding.proved:
            return _verdict(case, Status.CERTIFIED, decided_by=finding.step)
        if finding.witness is not None:
            norm, eps = self._examiner.norm, float(image.eps[0])
            point = inside_region(
                finding.witness, image.images[0], eps, norm, net.domain, net._dtype
            )
            assert image.labels is not None
            if point is not None and int(self._predict(point[None])) != int(image.labels):
                point = point.to(image.images.device)
                return _verdict(
                    case, Status.FALSIFIED, decided_by=finding.step, counterexample=point
                )
        return None

    def _unknown(self, case: _Case) -> Verdict:
        finding = case.finding
        if finding.error is not None:
            reason = finding.error
        elif finding.seconds >= 0.98 * min(
            self._timeout, getattr(self._examiner.method, "timeout", None) or self._timeout
        ):
            reason = "timeout"
        elif finding.close or finding.witness is not None:
            reason = "margin within rounding of zero"
        elif finding.margin == -float("inf"):
            reason = "bounds overflowed"
        else:
            reason = "bound too loose"
        return _verdict(case, Status.UNKNOWN, reason=reason)


def _joined(images: Sequence[Batch]) -> Batch:
    names = ("index", "images", "labels", "eps")
    return Batch(*(torch.cat([getattr(image, name) for image in images]) for name in names))


def _verdict(case: _Case, status: Status, **details: Any) -> Verdict:
    finding, image = case.finding, case.image
    assert image.labels is not None
    margin = finding.margin if status is Status.CERTIFIED else min(finding.margin, 0.0)
    return Verdict(
        int(image.index),
        int(image.labels),
        status,
        margin,
        finding.seconds,
        failures=dict(finding.failures),
        **details,
    )
