"""Open questions that go up the ladder together, and the time that each has had."""

from __future__ import annotations

from dataclasses import dataclass

import torch

from ..query import Query
from .questions import TIMEOUT, Finding
from .steps import Attempt


@dataclass
class Group:
    """Open questions of one batch, with their query."""

    findings: list[Finding]
    query: Query

    @staticmethod
    def posed(findings: list[Finding], precise: bool) -> Group:
        query = findings[0].questions.pose([finding.row for finding in findings], precise)
        query.offer(query.region.center.flatten(1)[:, None])
        return Group(findings, query)

    def __len__(self) -> int:
        return len(self.findings)

    def __getitem__(self, rows: list[int]) -> Group:
        index = torch.tensor(rows, device=self.query.lower.device)
        return Group([self.findings[row] for row in rows], self.query[index])

    @property
    def may_break(self) -> bool:
        return not all(finding.is_far for finding in self.findings)

    def in_runs(self, most: float) -> list[Group]:
        rows, size = list(range(len(self))), int(min(most, len(self)))
        return [self[rows[start : start + size]] for start in rows[::size]]

    def charge(self, seconds: float) -> None:
        """The questions share what no method has put down to one of them."""
        own = self.query.seconds.cpu().tolist()
        shared = (seconds - sum(own)) / len(self)
        for finding, counted in zip(self.findings, own, strict=True):
            finding.seconds += counted + shared
        self.query.seconds = torch.zeros_like(self.query.seconds)

    def take_over(self, result: Attempt, *, final: bool) -> None:
        """Running out of time is a reason only if the step is ``final``, and gets no other try."""
        self.query = result.query
        self.charge(result.seconds)
        self.findings[0].failures += result.query.failures
        ran_out = TIMEOUT if result.ran_out and final else None
        for finding in self.findings:
            finding.reason = result.error or finding.reason or ran_out
