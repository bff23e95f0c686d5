"""A whole model as arrays, for one set of declarations and parameter values."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._algorithms import Solver
from .._errors import ModelError
from .._program import Array, Evaluation, Program
from .._sets import as_of_now
from .assembly import Assembly, Placed
from .chance import assemble_first
from .cvxpy_set import refuse_shared_variables
from .declarations import StageSpec, fingerprint
from .lowering import Lowering, lowered
from .misreadings import misreadings, unused_probabilities
from .stages import compile_recourse, observed_items
from .stages.observe import risk_of
from .tree import parameter_value, survey
from .units import RobustCost, latest_units


@dataclass(frozen=True, eq=False)
class Compiled:
    """`program` is a minimisation, whose value times `sign` is the model's."""

    lowering: Lowering
    assembly: Assembly
    recourse: Any  # what the later stages compiled to, or None
    sign: float
    parameters: dict[Any, Any]  # the values that were read
    uncertains: dict[Any, Any]  # of all stages, each with its set as it was read
    complaints: list[str]  # of badly scaled data
    misreadings: list[str]  # of spellings that probably mean another model
    notes: list[str]  # those of them that each result repeats
    key: tuple[Any, ...]

    @property
    def stages(self) -> Sequence[StageSpec]:
        """The declarations, on variables that each have one owner."""
        return self.lowering.stages

    @property
    def program(self) -> Program:
        return self.assembly.program if self.recourse is None else self.recourse.program

    @property
    def sets_have_changed(self) -> bool:
        return bool(self.key[2] != [each._revision for each in self.uncertains])

    def for_replay(self) -> Compiled:
        """What it takes to price a solution again, but not to solve. It keeps no cuts and no solvers alive."""
        assembly = self.assembly
        placed = [
            each._replace(unit=replace(each.unit, hedges=[h._replace(part=None) for h in each.unit.hedges]))
            if each.unit.hedges
            else each
            for each in assembly.placed
        ]
        template = replace(assembly.template, base=replace(assembly.program, terms=()))
        return replace(self, assembly=replace(assembly, template=template, placed=placed), recourse=None)

    def solver(self) -> Any:
        """A new solver of `program`."""
        return Solver(self.program) if self.recourse is None else self.recourse.solver()

    def prices(self, row_duals: Array, cone_duals: Array | None = None) -> dict[str, Any]:
        """The couplings' dual values by name, each in the form of CVXPY's `dual_value`."""
        return {
            name: values[0][()] if len(values) == 1 else values
            for name, values in self.assembly.duals(row_duals, cone_duals).items()
        }

    def row_duals(self, prices: Mapping[str, Any]) -> Array:
        """The inverse of `prices`, with zeros for the couplings that are not named."""
        duals = np.zeros(len(self.program.shared.row_upper))
        couplings = {placed.unit.declaration.name: placed for placed in self.assembly.couplings()}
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
    ) -> Iterator[tuple[Placed, RobustCost, Array, Sequence[Evaluation]]]:
        """Each robust cost or constraint, with its share of `x` and of the terms' `evaluations`."""
        end = 0
        for placed in self.assembly.placed:
            for hedge in placed.unit.hedges:
                start, end = end, end + len(hedge.inputs)
                yield placed, hedge, x[self.assembly.columns(placed)[hedge.columns]], evaluations[start:end]


def risk_parameters(stages: Sequence[StageSpec]) -> list[Any]:
    return [each for stage in stages[1:] if stage.risk is not None for each in risk_of(stage).parameters]


def compile_model(
    stages: Sequence[StageSpec], sign: float, previous: Compiled | None, check: Callable[[], None]
) -> Compiled:
    """Compile what has changed since `previous`, which is returned if nothing has."""
    declared = [declaration for stage in stages for declaration in stage.declarations]
    observed = survey([item for stage in stages[1:] for item in observed_items(stage.observes)])
    parameters = dict.fromkeys(each for declaration in declared for each in declaration.parameters)
    parameters |= dict.fromkeys(observed.parameters)
    parameters |= dict.fromkeys(risk_parameters(stages))
    uncertains = dict.fromkeys(each for declaration in declared for each in declaration.uncertains)
    uncertains |= dict.fromkeys(observed.uncertains)
    structure = [len(stage.declarations) for stage in stages], [each._replacements for each in uncertains]
    key = (structure, fingerprint(parameters), [each._revision for each in uncertains])
    if previous is not None and previous.key == key:
        return previous
    alike = previous if previous is not None and previous.key[0] == structure else None
    if alike is None:
        refuse_shared_variables(uncertains, declared)
    lowering = alike.lowering if alike else lowered(stages)
    first, *later = lowering.stages
    assembly = assemble_first(first.declarations, check)
    recourse = compile_recourse(later, assembly.program, assembly.layout, sign, check) if later else None
    values = {parameter: copy(parameter_value(parameter)) for parameter in parameters}
    notes = alike.notes if alike else unused_probabilities(stages)
    doubts = alike.misreadings if alike else misreadings(stages) + notes
    sets = {u: as_of_now(u.set) for u in uncertains}
    units = (unit for stage in lowering.stages for each in stage.declarations for unit in latest_units(each))
    complaints = list(dict.fromkeys(complaint for unit in units if (complaint := unit.complaint)))
    return Compiled(lowering, assembly, recourse, sign, values, sets, complaints, doubts, notes, key)
