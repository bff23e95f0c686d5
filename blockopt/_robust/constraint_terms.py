"""Robust constraints without a compact counterpart, as terms that are zero or infinite.

They are imposed by feasibility cuts at the members that violate them most (van Ackooij, Lebbe and
Malick 2016, section 2.2).
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._program import FEASIBILITY, Array, Builder, Conic, Evaluation, Run, Sparse, TermSummary
from .._sets import Geometry
from .cut_pool import CutPool
from .forms import Forms
from .worst_case_terms import WorstCaseTerm

_CUT = FEASIBILITY / 10  # a smaller relative violation is not worth a cut


class _Constraint:
    """What the two terms have in common."""

    integer = heavy = False

    def read(self, solution: Array) -> None:
        return None

    def summary(self: Any) -> TermSummary:
        return TermSummary.of(self, "cutting-plane")


class RobustRowsTerm(_Constraint):
    """Forms that must be at most zero over a set. A cut is the index of a form, followed by a member."""

    def __init__(self, name: str, inputs: Sparse, forms: Forms, geometry: Geometry) -> None:
        self.name, self.inputs, self.forms, self.geometry = name, inputs, forms, geometry
        self._width = inputs.shape[0]
        self.pool = CutPool(np.zeros((0, 1 + geometry.size)), capacity=4 * (self._width + forms.count))

    def _at(self, cuts: Array) -> Forms:
        return self.forms.take(cuts[:, 0].astype(int)).each_at(cuts[:, 1:])

    def model(self) -> Conic:
        builder = Builder()
        builder.columns(self._width)
        self._at(self.pool.rows).require(builder)
        return builder.build()

    def _violations(self, y: Array, cuts: Array) -> Array:
        forms, none = self._at(cuts), np.zeros(0)
        scales = forms.value_at(np.maximum(abs(y), 1e-3 * abs(y).max(initial=0)), none, magnitude=True)
        return forms.value_at(y, none) / np.where(scales > 0, scales, 1.0)

    def evaluate(self, point: Array, run: Run, *, exact: bool, tolerance: float, cutoff: float) -> Evaluation:
        members = self.geometry.supports(self.forms.given(point, self.geometry.size)[0].toarray())[1]
        cuts = np.column_stack([np.arange(len(members)), members])
        violations = self._violations(point, cuts)
        self.pool.mark(np.flatnonzero(self._violations(point, self.pool.rows) > -10 * FEASIBILITY))
        refined = self.pool.add(cuts[violations > _CUT])
        value = math.inf if violations.max() > FEASIBILITY else 0.0
        return Evaluation(value, value, refined, members[violations.argmax()])

    def complete(self) -> None:
        return None

    def describe(self) -> str:
        return f"robust rows over {self.geometry.kind}: feasibility cuts from the support function"

    def cuts(self) -> dict[str, Array]:
        return {"rows": self.pool.rows}

    def restore(self, cuts: dict[str, Array]) -> None:
        self.pool.add(cuts["rows"])


class WorstCaseConstraint(_Constraint):
    """A worst case that, with one more affine function added, must be at most zero.

    That function is the last aggregate plus `offset`.
    """

    def __init__(self, worst: WorstCaseTerm, rest: Sparse, offset: float) -> None:
        self.name, self.worst, self.offset = worst.name, worst, offset
        self.inputs = sp.vstack([worst.inputs, rest], format="csr")

    def _limited(self, model: Conic) -> Conic:
        builder = Builder()
        inputs = builder.columns(self.worst.loss.inputs + 1)
        columns = builder.embed(model, inputs[:-1], weight=0.0)
        builder.rows([(model.cost, columns), (1.0, inputs[-1:])], upper=-self.offset - model.offset)
        return builder.build()

    def model(self) -> Conic:
        return self._limited(self.worst.model())

    def complete(self) -> Conic | None:
        model = self.worst.complete()
        return None if model is None else self._limited(model)

    def evaluate(self, point: Array, run: Run, *, exact: bool, tolerance: float, cutoff: float) -> Evaluation:
        y, allowed, scale = point[:-1], -point[-1] - self.offset, abs(point[-1]) + abs(self.offset)
        found = self.worst.evaluate(
            y, run, exact=exact, tolerance=_CUT * scale, cutoff=math.inf, enough=allowed
        )
        scale += abs(self.worst.loss.slope(y, found.witness, run)) @ abs(found.witness) / 10
        lower, upper = (math.inf if side > allowed + FEASIBILITY * scale else 0.0 for side in found[:2])
        return Evaluation(lower, upper, found.refined, found.witness)

    def describe(self) -> str:
        return f"limit on the {self.worst.describe()}"

    def cuts(self) -> dict[str, Array]:
        return self.worst.cuts()

    def restore(self, cuts: dict[str, Array]) -> None:
        self.worst.restore(cuts)
