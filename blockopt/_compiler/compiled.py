"""A whole model as arrays, for one set of declarations and parameter values."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._algorithms import Solver
from .._errors import ModelError
from .._program import Array, Evaluation, Program
from .assembly import Assembly, Placed, assemble
from .constraints import dual_values
from .declarations import StageSpec, fingerprint
from .tree import parameter_value
from .units import Hedge, latest_units


@dataclass(frozen=True, eq=False)
class Compiled:
    """`program` is a minimisation, whose value times `sign` is the model's."""

    stages: Sequence[StageSpec]  # as declared
    assembly: Assembly
    recourse: Any  # what the later stages compiled to, or None
    sign: float
    parameters: dict[Any, Any]  # the values that were read
    uncertains: list[Any]  # of all stages
    later_variables: list[Any]
    complaints: list[str]  # of badly scaled data
    key: tuple[Any, ...]

    @property
    def program(self) -> Program:
        return self.assembly.program if self.recourse is None else self.recourse.program

    def solver(self) -> Any:
        """A new solver of `program`."""
        return Solver(self.program) if self.recourse is None else self.recourse.solver()

    def couplings(self) -> Iterator[Placed]:
        """The first stage's couplings that have dual values."""
        return (placed for placed in self.assembly.placed if placed.unit.place is not None)

    def duals(self, row_duals: Array, cone_duals: Array | None = None) -> dict[Any, list[Array]]:
        """For each coupling's declaration, the values of its constraint's dual variables."""
        found = {}
        for unit, _, row, cone_row in self.couplings():
            assert unit.place is not None
            duals = row_duals[row:][unit.place.rows]
            if unit.place.cone_rows.stop:
                if cone_duals is None or not len(cone_duals):
                    continue
                duals = cone_duals[cone_row:][unit.place.cone_rows]
            found[unit.declaration] = dual_values(unit.declaration.constraints[0], duals + 0.0)
        return found

    def prices(self, row_duals: Array, cone_duals: Array | None = None) -> dict[str, Any]:
        """The couplings' dual values by name, each in the form of CVXPY's `dual_value`."""
        return {
            declaration.name: values[0][()] if len(values) == 1 else values
            for declaration, values in self.duals(row_duals, cone_duals).items()
        }

    def row_duals(self, prices: Mapping[str, Any]) -> Array:
        """The inverse of `prices`, with zeros for the couplings that are not named."""
        duals = np.zeros(len(self.program.shared.row_upper))
        couplings = {placed.unit.declaration.name: placed for placed in self.couplings()}
        for name, price in prices.items():
            if name not in couplings:
                raise ModelError(f"No coupling with a price is named {name!r}. There are {list(couplings)}.")
            unit, _, row, _ = couplings[name]
            assert unit.place is not None
            if unit.place.cone_rows.stop:
                continue
            shape = unit.declaration.constraints[0].dual_variables[0].shape
            try:
                values = np.broadcast_to(np.asarray_chkfinite(price, float), shape)
            except (TypeError, ValueError) as error:
                raise ModelError(
                    f"The prices of {name!r} must be finite numbers of shape {shape}."
                ) from error
            duals[row:][unit.place.rows] = values.ravel()
        return duals

    def hedges(
        self, x: Array, evaluations: Sequence[Evaluation]
    ) -> Iterator[tuple[Placed, Hedge, Array, Sequence[Evaluation]]]:
        """Each robust cost or constraint, with its share of `x` and of the terms' `evaluations`."""
        end = 0
        for placed in self.assembly.placed:
            for hedge in placed.unit.hedges:
                start, end = end, end + len(hedge.inputs)
                yield placed, hedge, x[self.assembly.columns(placed)[hedge.columns]], evaluations[start:end]


def compile_model(
    stages: Sequence[StageSpec], sign: float, previous: Compiled | None, check: Callable[[], None]
) -> Compiled:
    """Compile what has changed since `previous`, which is returned if nothing has."""
    declarations = [declaration for stage in stages for declaration in stage.declarations]
    parameters = dict.fromkeys(each for declaration in declarations for each in declaration.parameters)
    key = (tuple(len(stage.declarations) for stage in stages), fingerprint(parameters))
    if previous is not None and previous.key == key:
        return previous
    assembly, recourse = assemble(stages[0].declarations, check=check), None
    if len(stages) > 1:
        from .stages import compile_recourse

        recourse = compile_recourse(list(stages[1:]), assembly.program, assembly.layout, sign, check)
    values = {parameter: copy(parameter_value(parameter)) for parameter in parameters}
    uncertains = dict.fromkeys(each for declaration in declarations for each in declaration.uncertains)
    later = [variable for stage in stages[1:] for variable in stage.owners]
    units = (unit for declaration in declarations for unit in latest_units(declaration))
    complaints = [complaint for unit in units if (complaint := unit.complaint)]
    return Compiled(stages, assembly, recourse, sign, values, list(uncertains), later, complaints, key)
