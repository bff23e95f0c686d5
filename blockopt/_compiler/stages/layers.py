"""Later stages as the layers of a scenario tree. A stage is compiled once, with what it observes as data."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..._errors import ModelError
from ..._program import Indices, Program, Sparse, selection
from ..._sets import Scenarios
from ..._stochastic import LaterStages, Layer, Node, Source, Templated, Tree, Work
from ..assembly import Assembly, Layout, assemble
from ..declarations import Declaration, StageSpec, blaming
from ..tree import dense, parameter_value
from ..uncertain import Uncertain
from .observe import entries_read, observed_entries, risk_of
from .rewrite import rewritten
from .totals import Totals

_NONE = np.zeros(0, int)


class Stages:
    """The compiled later stages. `inputs @ x` are the links of the first stage's program."""

    def __init__(
        self, later: Sequence[StageSpec], first: Program, layout: Layout, check: Callable[[], None]
    ) -> None:
        seen = [dict(observed_entries(stage.observes)) for stage in later]
        self.uncertains = list(dict.fromkeys(uncertain for entries in seen for uncertain in entries))
        sources = [
            Source(
                uncertain.name(),
                uncertain.set.values.reshape(len(uncertain.set.values), -1),
                uncertain.set.probabilities,
                tuple(entries.get(uncertain, _NONE) for entries in seen),
            )
            for uncertain in self.uncertains
        ]
        tree = Tree(sources, len(later))  # before any compiling, so that one too large is refused at once
        totals = Totals(later, layout, first.shared.size)
        earlier, self.stages = {*layout.variables, *totals.rows}, []
        self.declared = [list(stage.declarations) for stage in later]
        self.parameters = {
            p: copy(parameter_value(p)) for ds in self.declared for d in ds for p in d.parameters
        }
        for depth, spec in enumerate(totals.stages, 1):
            known = {u: source.known(depth) for u, source in zip(self.uncertains, sources)}
            self.stages.append(
                _Stage(spec, set(earlier), {u: mask for u, mask in known.items() if mask.any()}, check)
            )
            earlier |= set(spec.variables)
        self._history = self._lay_out(first, layout, totals.rows)
        self.later_stages = self.on(tree, check)

    def on(self, tree: Tree, check: Callable[[], None] = lambda: None) -> LaterStages:
        """The stages on a tree of the same uncertains."""
        layers = (
            stage.layer(tree, depth, self.uncertains, self._history, check)
            for depth, stage in enumerate(self.stages, 1)
        )
        return LaterStages(tree, tuple(layers), self.inputs.shape[0])

    def _lay_out(self, first: Program, layout: Layout, totals: dict[Any, Sparse]) -> dict[Any, Indices]:
        """Settle the links, and return where in the history each variable's entries are."""
        read = [
            layout.columns(variable)[entries]
            for stage in self.stages
            for variable, entries in stage.reads()
            if variable in layout.places
        ]
        columns = np.unique(np.concatenate([_NONE, *read]))
        self.inputs = sp.vstack([selection(columns, first.shared.size), *totals.values()], format="csr")
        history = {variable: np.searchsorted(columns, where) for variable, where in layout.places.items()}
        end = len(columns)
        for variable in [*totals, *(variable for stage in self.stages for variable in stage.variables)]:
            history[variable], end = np.arange(end, end + variable.size), end + variable.size
        return history


class _Stage:
    """One later stage, given which entries of which uncertains are `known` by then.

    A declaration that mixes what is known with what is not has another worst case at each node. It alone
    is compiled node by node, with the known values put in and each set cut down to what is still possible.
    """

    def __init__(
        self, spec: StageSpec, earlier: set[Any], known: dict[Uncertain, Any], check: Callable[[], None]
    ) -> None:
        self.name, self.variables, self._declarations = spec.name, spec.variables, list(spec.declarations)
        self._risk, self._cuts, self._earlier, self._known = risk_of(spec), spec.cuts, earlier, known
        parameters = {parameter for declaration in spec.declarations for parameter in declaration.parameters}
        self._parameters = {parameter: copy(parameter_value(parameter)) for parameter in parameters}
        self._mixed = [self._mixes(declaration) for declaration in spec.declarations]
        self.hedged = any(self._mixed) or any(u not in known for d in spec.declarations for u in d.uncertains)
        self._assembly = None if any(self._mixed) else assemble(spec.declarations, earlier, known, check)
        if self._assembly is None:
            fixed = {
                p: cp.Constant(dense(value)) for p, value in self._parameters.items() if value is not None
            }
            self._declarations = [_with(declaration, fixed) for declaration in spec.declarations]

    def reads(self) -> list[tuple[Any, Indices]]:
        """The entries of earlier variables that the stage may use."""
        if self._assembly is not None:
            return [(variable, entries) for variable, entries, _ in self._assembly.copies]
        return [(v, np.arange(v.size)) for d in self._declarations for v in d.variables if v in self._earlier]

    def layer(
        self,
        tree: Tree,
        depth: int,
        uncertains: list[Uncertain],
        history: dict[Any, Indices],
        check: Callable[[], None],
    ) -> Layer:
        assemblies, data = {}, {}
        for node in tree.nodes(depth):
            check()
            values = {u: value.reshape(u.shape) for u, value in zip(uncertains, tree.data(node))}
            assemblies[node] = self._assembly or self._assemble_at(tree, node, uncertains)
            with blaming(f"{self.name}, {tree.label(node)}"):
                data[node] = assemblies[node].data_vector(self._parameters | values)
        work: Templated | dict[Node, Work]
        if self._assembly is not None:
            work = Templated(self._assembly.template, self._work(self._assembly, history), data)
        else:
            work = {
                node: self._work(assembly, history)._replace(program=assembly.template.at(data[node]))
                for node, assembly in assemblies.items()
            }
        reads = np.concatenate([_NONE, *(history[variable][entries] for variable, entries in self.reads())])
        return Layer(self.name, work, sum(v.size for v in self.variables), reads, self._risk, self._cuts)

    def _mixes(self, declaration: Declaration) -> bool:
        seen = [uncertain for uncertain in declaration.uncertains if uncertain in self._known]
        if 0 < len(seen) < len(declaration.uncertains):
            return True
        with blaming(declaration.label):
            partly = (uncertain for uncertain in seen if not self._known[uncertain].all())
            return any((entries_read(declaration, u) & ~self._known[u]).any() for u in partly)

    def _assemble_at(self, tree: Tree, node: Node, uncertains: list[Uncertain]) -> Assembly:
        narrowed = {}
        for index, uncertain in enumerate(uncertains):
            if uncertain in self._known:
                values = tree.sources[index].values[tree.possible(node, index)].reshape(-1, *uncertain.shape)
                settled = (values == values[0]).all()
                narrowed[uncertain] = (
                    cp.Constant(values[0]) if settled else Uncertain(Scenarios(values), uncertain.name())
                )
        declarations = [
            _with(d, narrowed) if mixed else d for d, mixed in zip(self._declarations, self._mixed)
        ]
        for declaration, mixed in zip(declarations, self._mixed):
            if mixed and any(uncertain in narrowed for uncertain in declaration.uncertains):
                raise ModelError(
                    f"In {declaration.label}, uncertainty that {self.name} has observed meets some that it has "
                    "not inside a CVXPY transform. Write that part with plain atoms and variables."
                )
        return assemble(declarations, self._earlier, self._known)

    def _work(self, assembly: Assembly, history: dict[Any, Indices]) -> Work:
        own = [assembly.layout.columns(variable) for variable in self.variables]
        copies = [columns for _, _, columns in assembly.copies]
        originals = [history[variable][entries] for variable, entries, _ in assembly.copies]
        return Work(
            assembly.program, *(np.concatenate([_NONE, *parts]) for parts in (own, copies, originals))
        )


def _with(declaration: Declaration, leaves: dict[Any, Any]) -> Declaration:
    by_id = {id(leaf): replacement for leaf, replacement in leaves.items()}
    return rewritten(declaration, lambda node: by_id.get(id(node), node))
