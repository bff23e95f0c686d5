"""Naming the realizations that make a two-stage robust model infeasible."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._algorithms.conflicts import any_solution, conflict
from ..._program import Array, Builder, Indices, Outcome, Program, Run
from ..._robust import CounterpartBuilder, Subproblems
from .conic_reading import UncertainData


class ConflictingRealizations:
    """The program's last terms are those of `cost`, the worst case of a `recourse` on the columns `places`."""

    def __init__(
        self,
        program: Program,
        cost: CounterpartBuilder,
        recourse: Subproblems,
        places: Indices,
        data: UncertainData,
    ) -> None:
        self.program, self._cost, self._recourse, self._places, self._data = (
            program,
            cost,
            recourse,
            places,
            data,
        )

    def __call__(self, run: Run) -> str | None:
        return conflict(
            lambda members: self._feasible_for(members, run),
            lambda x: self._infeasible_member(x, run),
            self._label,
        )

    def _feasible_for(self, members: Sequence[Array], run: Run) -> Outcome:
        """A first stage that has a recourse for each of `members`."""
        program, copies, builder = self.program, Builder(), Builder()
        copies.columns(len(self._places))
        if members:
            self._recourse.copies(
                copies, np.array(members), np.ones((len(members), self._recourse.count), bool)
            )
        builder.embed(program.shared)
        builder.embed(copies.build(), self._places)
        first = replace(program, terms=program.terms[: len(program.terms) - len(self._cost.terms)])
        return any_solution(first.with_shared(builder.build()) if members else first, run)

    def _infeasible_member(self, x: Array, run: Run) -> Array | None:
        x = x[: self.program.shared.size]
        found = [
            term.evaluate(term.inputs @ x, run, exact=True, tolerance=0.0, cutoff=math.inf)
            for term in self._cost.terms
        ]
        member = self._cost.worst_member(x[self._places], found)
        refused = self._recourse.solution(x[self._places], member, run).status == "infeasible"
        return member if refused else None

    def _label(self, member: Array) -> str:
        with np.printoptions(precision=6, threshold=50):
            values = (f"{u.name()} = {value + 0.0}" for u, value in self._data.values(member).items())
            return "the realization " + " ".join(", ".join(values).split())
