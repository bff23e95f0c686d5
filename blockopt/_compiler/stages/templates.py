"""Later stages as arrays, each compiled once with what it has observed as symbolic data.

Nothing here lists scenarios, and the work is linear in the number of stages. The *history* is one vector: the
first stage's links (what later stages read of it), and then the variables of each later stage in turn.
"""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..._errors import ModelError
from ..._program import Array, Indices, Mask, Program, Sparse, selection
from ..._program.template import ProgramTemplate
from ..._sets import Scenarios
from ..._stochastic import NEVER, RiskMeasure, Work
from ..assembly import Assembly, VariableColumns, assemble
from ..canonical import data_vector
from ..declarations import Declaration, StageSpec, blaming
from ..rewrite import substituted
from ..tree import dense, parameter_value
from ..uncertain import Uncertain
from .distributions import listed_sets, stage_measure
from .observe import entries_read, observed_entries
from .totals import Totals

_NONE = np.zeros(0, int)


class StageTemplates:
    """The `stages` after the first, whose links are `inputs @ x` for the x of the first stage's program.

    `observed_at` has, for each observed uncertain, the depth at which each entry is first known, and
    `sources` numbers these uncertains, whose scenarios are in `sets`. The second stage has depth 1.
    `history` has the position in the history of each variable's entries.
    """

    def __init__(
        self, later: Sequence[StageSpec], first: Program, layout: VariableColumns, check: Callable[[], None]
    ) -> None:
        self.observed_at, self.sets = observation_depths(later), listed_sets(later)
        self.sources = {uncertain: index for index, uncertain in enumerate(self.observed_at)}
        self.declared = [list(stage.declarations) for stage in later]
        self.parameters = _values_of([declaration for stage in self.declared for declaration in stage])
        totals = Totals(later, layout, first.shared.size)
        earlier, self.stages = {*layout.variables, *totals.rows}, []
        for depth, spec in enumerate(totals.stages, 1):
            used = dict.fromkeys(u for each in spec.declarations for u in each.uncertains)
            masks = {u: self.observed_at[u] <= depth for u in used if u in self.observed_at}
            borrowed = {v for each in spec.declarations for v in each.variables if v in earlier}
            known = {uncertain: mask for uncertain, mask in masks.items() if mask.any()}
            risk = stage_measure(spec, self.sets, self.observed_at)
            self.stages.append(StageTemplate(spec, risk, borrowed, known, check))
            earlier.update(spec.variables)
        self.inputs, self.history = self._lay_out(first, layout, totals.rows)

    def _lay_out(
        self, first: Program, layout: VariableColumns, totals: dict[Any, Sparse]
    ) -> tuple[Sparse, dict[Any, Indices]]:
        read = [
            layout.columns(variable)[entries]
            for stage in self.stages
            for variable, entries in stage.reads()
            if variable in layout.places
        ]
        columns = np.unique(np.concatenate([_NONE, *read]))
        inputs = sp.vstack([selection(columns, first.shared.size), *totals.values()], format="csr")
        history = {variable: np.searchsorted(columns, where) for variable, where in layout.places.items()}
        end = len(columns)
        for variable in [*totals, *(variable for stage in self.stages for variable in stage.variables)]:
            history[variable], end = np.arange(end, end + variable.size), end + variable.size
        return inputs, history


def observation_depths(later: Sequence[StageSpec]) -> dict[Any, Indices]:
    """For each observed uncertain, the depth at which each of its entries is first known."""
    depths: dict[Any, Indices] = {}
    for depth, stage in enumerate(later, 1):
        for uncertain, entries in observed_entries(stage.observes):
            if uncertain not in depths:
                depths[uncertain] = np.full(uncertain.size, NEVER)
            depths[uncertain][entries] = np.minimum(depths[uncertain][entries], depth)
    return depths


class StageTemplate:
    """One later stage, which uses the `earlier` variables and the `known` entries of some uncertains.

    A declaration that mixes what is known with what is not has another worst case for each history of the data.
    Such a stage has no `assembly`, and is compiled for each history by `assemble_for`.
    """

    def __init__(
        self,
        spec: StageSpec,
        risk: RiskMeasure,
        earlier: set[Any],
        known: dict[Any, Mask],
        check: Callable[[], None],
    ) -> None:
        self.name, self.variables, self.known = spec.name, spec.variables, known
        self.observed = [uncertain for uncertain, _ in observed_entries(spec.observes)]
        self.risk, self.cuts, self._earlier = risk, spec.cuts, earlier
        self._declarations, self._parameters = list(spec.declarations), _values_of(spec.declarations)
        self._mixed = [self._mixes(declaration) for declaration in spec.declarations]
        self.hedged = any(self._mixed) or any(u not in known for d in spec.declarations for u in d.uncertains)
        self.assembly = None if any(self._mixed) else assemble(spec.declarations, earlier, known, check)
        if self.assembly is None:
            fixed = {p: cp.Constant(dense(v)) for p, v in self._parameters.items() if v is not None}
            self._declarations = [substituted(declaration, fixed) for declaration in spec.declarations]

    def reads(self) -> list[tuple[Any, Indices]]:
        """The entries of earlier variables that the stage may use."""
        if self.assembly is not None:
            return [(variable, entries) for variable, entries, _ in self.assembly.borrowed_entries]
        return [(v, np.arange(v.size)) for d in self._declarations for v in d.variables if v in self._earlier]

    def work(self, assembly: Assembly, history: Mapping[Any, Indices]) -> Work:
        """The program of `assembly` at zero data, with its connections to the history."""
        own = [assembly.layout.columns(variable) for variable in self.variables]
        copies = [columns for _, _, columns in assembly.borrowed_entries]
        originals = [history[variable][entries] for variable, entries, _ in assembly.borrowed_entries]
        return Work(assembly.program, *(np.concatenate([_NONE, *part]) for part in (own, copies, originals)))

    def values(self, decisions: Array) -> dict[Any, Array]:
        """Each variable's share of `decisions`, whose last axis has all their entries."""
        values, end = {}, 0
        for variable in self.variables:
            start, end = end, end + variable.size
            values[variable] = decisions[..., start:end].reshape(decisions.shape[:-1] + variable.shape) + 0.0
        return values

    def tabulate(
        self,
        assembly: Assembly,
        tables: Mapping[Any, tuple[Array, Indices]],
        count: int,
        label: Callable[[int], str],
    ) -> tuple[ProgramTemplate, Array]:
        """A template and `count` rows of data for it, which hold only the entries that the stage uses.

        For each known uncertain, `tables` has flat realizations and the one that each row takes.
        """
        template, used = assembly.template.compacted()
        data = np.empty((count, len(used)))
        for expression, start in assembly.data.items():
            span = slice(*used.searchsorted([start, start + expression.size]))
            if expression in tables:
                values, picks = tables[expression]
                data[:, span] = values[:, used[span] - start][picks]
                continue
            for row in range(count):
                given = {u: values[picks[row]] for u, (values, picks) in tables.items()}
                with blaming(f"{self.name}, {label(row)}"):
                    data[row, span] = data_vector([expression], self._parameters | given)[used[span] - start]
        return template, data

    def assemble_for(self, possible: Mapping[Any, Array]) -> Assembly:
        """The stage when each known uncertain has only the flat realizations in `possible` left."""
        narrowed = {}
        for uncertain, flat in possible.items():
            values = flat.reshape(-1, *uncertain.shape)
            settled = (values == values[0]).all()
            narrowed[uncertain] = (
                cp.Constant(values[0]) if settled else Uncertain(Scenarios(values), uncertain.name())
            )
        declarations = [
            substituted(d, narrowed) if mixed else d for d, mixed in zip(self._declarations, self._mixed)
        ]
        for declaration, mixed in zip(declarations, self._mixed):
            if mixed and any(uncertain in narrowed for uncertain in declaration.uncertains):
                raise ModelError(
                    f"In {declaration.label}, uncertainty that {self.name} has observed meets some that it has "
                    "not inside a CVXPY transform. Write that part with plain atoms and variables."
                )
        return assemble(declarations, self._earlier, self.known)

    def _mixes(self, declaration: Declaration) -> bool:
        seen = [uncertain for uncertain in declaration.uncertains if uncertain in self.known]
        if 0 < len(seen) < len(declaration.uncertains):
            return True
        with blaming(declaration.label):
            partly = (uncertain for uncertain in seen if not self.known[uncertain].all())
            return any((entries_read(declaration, u) & ~self.known[u]).any() for u in partly)


def _values_of(declarations: Sequence[Declaration]) -> dict[Any, Any]:
    parameters = dict.fromkeys(each for declaration in declarations for each in declaration.parameters)
    return {parameter: copy(parameter_value(parameter)) for parameter in parameters}
