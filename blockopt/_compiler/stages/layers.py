"""Later stages as the layers of a scenario tree."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..._algorithms import Solver
from ..._program import Indices
from ..._stochastic import LaterStages, Layer, Node, ScenarioSet, Templated, Tree, Work
from ..assembly import Assembly
from .templates import StageTemplate, StageTemplates


def scenario_tree(observed_at: Mapping[Any, Indices], depth: int) -> Tree:
    """The tree of these uncertains' scenarios, with one source for each in turn."""
    sources = [
        ScenarioSet(u.name(), u.set.values.reshape(len(u.set.values), -1), u.set.probabilities, depths)
        for u, depths in observed_at.items()
    ]
    return Tree(sources, depth)


def on_tree(templates: StageTemplates, tree: Tree, check: Callable[[], None] = lambda: None) -> LaterStages:
    """The stages at each node of a tree of their uncertains."""
    sources, history = {u: index for index, u in enumerate(templates.observed_at)}, templates.history
    layers = []
    for depth, stage in enumerate(templates.stages, 1):
        check()
        nodes, work = list(tree.nodes(depth)), dict[Node, Work]()
        known = {uncertain: sources[uncertain] for uncertain in stage.known}
        for node in nodes if stage.assembly is None else ():
            check()
            assembly = assembly_at(stage, tree, node, known)
            work[node] = _templated(stage, assembly, history, tree, [node], known)[node]
        layers.append(
            Layer(
                stage.name,
                work
                if stage.assembly is None
                else _templated(stage, stage.assembly, history, tree, nodes, known),
                sum(variable.size for variable in stage.variables),
                np.concatenate([np.zeros(0, int), *(history[v][entries] for v, entries in stage.reads())]),
                stage.risk,
                stage.cuts,
            )
        )
    return LaterStages(tree, tuple(layers), templates.inputs.shape[0], Solver)


def assembly_at(stage: StageTemplate, tree: Tree, node: Node, known: Mapping[Any, int]) -> Assembly:
    """The stage's assembly at `node`. `known` has the source of each uncertain that the stage knows."""
    return stage.assembly or stage.assemble_for(
        {u: tree.sources[source].values[tree.possible(node, source)] for u, source in known.items()}
    )


def _templated(
    stage: StageTemplate,
    assembly: Assembly,
    history: Mapping[Any, Indices],
    tree: Tree,
    nodes: list[Node],
    known: Mapping[Any, int],
) -> Templated:
    tables = {
        uncertain: (tree.sources[source].values, np.array([tree.pick(n.scenarios, source) for n in nodes]))
        for uncertain, source in known.items()
    }
    template, data = stage.tabulate(assembly, tables, len(nodes), lambda row: tree.label(nodes[row]))
    return Templated(template, stage.work(assembly, history), dict(zip(nodes, data)))
