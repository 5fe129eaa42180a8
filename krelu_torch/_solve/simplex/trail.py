"""The case that the search is in, and what it has learnt from the cases that it has closed.

This is conflict-driven clause learning, as in SAT solvers (Marques-Silva and Sakallah, 1999). A
lemma names literals that close a case if they all hold. So once all but one hold, the search may
take the opposite of the last. ``_proof/trees/lemmas.py`` says how literals are numbered.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

# So many lemmas are watched. Beyond that, the longer half are forgotten.
_MOST_WATCHED = 2000


@dataclass(eq=False)
class Lemma:
    """It rests on multipliers ``on_x``, or on resolving ``first`` with the lemmas of ``steps``."""

    literals: list[int]
    on_x: np.ndarray | None = None
    first: Lemma | None = None
    steps: list[tuple[int, Lemma]] = field(default_factory=list)


class Trail:
    """The literals that hold, in order. Each was decided, or follows from a lemma."""

    def __init__(self, neurons: int) -> None:
        #: 1 or -1 for a neuron that is split, and 0 for any other.
        self.signs = np.zeros(neurons, np.int8)
        self._holds = [False] * (2 * neurons)
        self._literals: list[int] = []
        #: Where each decision is among them, and how many have had their consequences drawn.
        self._decisions: list[int] = []
        self._done = 0
        #: For each literal that holds: the decisions up to it, and the lemma that it follows from.
        self._level = [0] * (2 * neurons)
        self._reason: list[Lemma | None] = [None] * (2 * neurons)
        #: A lemma is looked at only when one of its first two literals comes to hold.
        self._watches: list[list[Lemma]] = [[] for _ in range(2 * neurons)]
        self._watched: list[Lemma] = []
        #: How many lemmas have been looked at.
        self.visits = 0

    @property
    def literals(self) -> list[int]:
        return self._literals

    def decide(self, literal: int) -> None:
        self._decisions.append(len(self._literals))
        self._assume(literal, None)

    def back_to(self, level: int) -> None:
        """Undoes all but the first so many decisions."""
        if level < len(self._decisions):
            self._done = self._decisions[level]
            for literal in self._literals[self._done :]:
                self._holds[literal], self.signs[literal // 2] = False, 0
            del self._literals[self._done :], self._decisions[level:]

    def propagate(self) -> Lemma | None:
        """Assumes all that follows from the lemmas. Returns one that closes the case, if any."""
        holds = self._holds
        while self._done < len(self._literals):
            literal = self._literals[self._done]
            watching, self._watches[literal] = self._watches[literal], []
            self._done, self.visits = self._done + 1, self.visits + len(watching)
            for place, lemma in enumerate(watching):
                own = lemma.literals
                if own[0] == literal:
                    own[0], own[1] = own[1], literal
                if not holds[own[0] ^ 1]:
                    for other in range(2, len(own)):
                        if not holds[own[other]]:
                            own[1], own[other] = own[other], literal
                            break
                    else:
                        if holds[own[0]]:
                            self._watches[literal] += watching[place:]
                            return lemma
                        self._assume(own[0] ^ 1, lemma)
                self._watches[own[1]].append(lemma)
        return None

    def learn(self, closing: Lemma) -> Lemma:
        """Leaves a closed case, with a lemma that has one literal of its last level, or none.

        The lemma comes from replacing the latest literals by those that they follow from.
        """
        literals, steps = set(closing.literals), list[tuple[int, Lemma]]()
        level = max((self._level[literal] for literal in literals), default=0)
        self.back_to(level)
        for last in reversed(self._literals):
            if last in literals:
                if level and sum(self._level[own] == level for own in literals) == 1:
                    break
                reason = self._reason[last]
                assert reason is not None
                steps.append((last, reason))
                literals = (literals - {last}) | (set(reason.literals) - {last ^ 1})
        order = sorted(literals, key=lambda own: (-self._level[own], own))
        lemma = Lemma(order, first=closing, steps=steps)
        self.visits += len(steps) * len(order)
        if order:
            self.back_to(self._level[order[1]] if order[1:] else 0)
            self._assume(order[0] ^ 1, lemma)
        if order[1:]:
            self._watch(lemma)
        return lemma

    def _assume(self, literal: int, reason: Lemma | None) -> None:
        self._holds[literal], self.signs[literal // 2] = True, 1 - 2 * (literal % 2)
        self._level[literal], self._reason[literal] = len(self._decisions), reason
        self._literals.append(literal)

    def _watch(self, lemma: Lemma) -> None:
        if len(self._watched) >= _MOST_WATCHED:
            self._watched.sort(key=lambda own: len(own.literals))
            del self._watched[_MOST_WATCHED // 2 :]
            kept = set(self._watched)
            self._watches = [[own for own in each if own in kept] for each in self._watches]
        self._watched.append(lemma)
        for literal in lemma.literals[:2]:
            self._watches[literal].append(lemma)
