"""Later stages as the layers of a scenario tree."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..._algorithms import Solver
from ..._program import Array, Indices
from ..._stochastic import LaterStages, Layer, ScenarioNode, ScenarioSet, ScenarioTree, Templated, Work
from ..assembly import Assembly
from .templates import StageTemplates


def scenario_tree(observed_at: Mapping[Any, Indices], depth: int, sets: Mapping[Any, Any]) -> ScenarioTree:
    """The tree of the scenarios in these uncertains' `sets`, with one source for each in turn."""
    sources = [
        ScenarioSet(u.name(), sets[u].values.reshape(-1, u.size), sets[u].probabilities, depths)
        for u, depths in observed_at.items()
    ]
    return ScenarioTree(sources, depth)


def on_tree(
    templates: StageTemplates, tree: ScenarioTree, check: Callable[[], None] = lambda: None
) -> LaterStages:
    """The stages at each node of a tree of their uncertains."""
    layers = []
    for depth, stage in enumerate(templates.stages, 1):
        check()
        nodes, work = list(tree.nodes(depth)), dict[ScenarioNode, Work]()
        for node in nodes if stage.assembly is None else ():
            check()
            assembly = assembly_at(templates, tree, node)
            work[node] = _templated(templates, assembly, tree, [node])[node]
        reads = [templates.history[variable][entries] for variable, entries in stage.reads()]
        layers.append(
            Layer(
                stage.name,
                work if stage.assembly is None else _templated(templates, stage.assembly, tree, nodes),
                sum(variable.size for variable in stage.variables),
                np.concatenate([np.zeros(0, int), *reads]),
                stage.risk,
                stage.cuts,
            )
        )
    return LaterStages(tree, tuple(layers), templates.inputs.shape[0], Solver)


def assembly_at(templates: StageTemplates, tree: ScenarioTree, node: ScenarioNode) -> Assembly:
    stage = templates.stages[node.stage - 1]
    sources = {uncertain: templates.sources[uncertain] for uncertain in stage.known}
    return stage.assembly or stage.assemble_for(
        {u: tree.sources[source].values[tree.possible(node, source)] for u, source in sources.items()}
    )


def node_tables(
    templates: StageTemplates, tree: ScenarioTree, nodes: list[ScenarioNode]
) -> dict[Any, tuple[Array, Indices]]:
    """For each uncertain that the stage of `nodes` knows: its scenarios, and the one at each node."""
    sources = {u: templates.sources[u] for u in templates.stages[nodes[0].stage - 1].known}
    return {
        uncertain: (tree.sources[source].values, np.array([tree.pick(n.scenarios, source) for n in nodes]))
        for uncertain, source in sources.items()
    }


def _templated(
    templates: StageTemplates, assembly: Assembly, tree: ScenarioTree, nodes: list[ScenarioNode]
) -> Templated:
    stage, tables = templates.stages[nodes[0].stage - 1], node_tables(templates, tree, nodes)
    template, data = stage.tabulate(assembly, tables, len(nodes), lambda row: tree.label(nodes[row]))
    return Templated(template, stage.work(assembly, templates.history), dict(zip(nodes, data)))
