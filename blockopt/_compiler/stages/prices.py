"""The prices of later stages' couplings.

At a node they are the dual values of the problem from that node on, relaxed, with all earlier decisions held.
So they are conditional on the node, and not weighted by its probability.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._program import Array, Run
from ..._solvers import solve
from ..._stochastic import LaterStages, ScenarioNode
from ..._stochastic.extensive_form import Extensive
from ..assembly import Assembly
from .last_stage import LastStage
from .layers import assembly_at, node_tables
from .templates import StageTemplates


def priced_couplings(templates: StageTemplates, later_stages: LaterStages) -> list[tuple[int, str]]:
    """The depth and the name of each coupling that has prices. With a user's oracle none has."""
    found, tree = [], later_stages.tree
    for depth, declared in enumerate(templates.declared, 1):
        if any(declaration.kind == "couple" for declaration in declared) and later_stages.explicit:
            assembly = assembly_at(templates, tree, ScenarioNode(depth, tree.root.scenarios))
            found += [(depth, placed.unit.declaration.name) for placed in assembly.couplings()]
    return found


def stage_prices(
    templates: StageTemplates, later_stages: LaterStages, depth: int, histories: Array
) -> dict[str, Any]:
    """Each coupling's prices in each scenario, from the `histories` of the stage's nodes. NaN where there is none."""
    tree, tables = later_stages.tree, dict[str, list[Array]]()
    for position, assembly, row_duals, cone_duals in _duals(templates, later_stages, depth, histories):
        for name, parts in assembly.duals(row_duals, cone_duals).items():
            if name not in tables:
                tables[name] = [np.full((len(histories), *part.shape), np.nan) for part in parts]
            for table, part in zip(tables[name], parts):
                table[position] = part
    paths = tree.positions(depth)
    return {
        name: parts[0][paths] if len(parts) == 1 else [part[paths] for part in parts]
        for name, parts in tables.items()
    }


def _duals(
    templates: StageTemplates, later_stages: LaterStages, depth: int, histories: Array
) -> Iterator[tuple[int, Assembly, Array, Array | None]]:
    """For each node that has an optimum: its position, its assembly, and duals that begin with its couplings'."""
    stage, tree = templates.stages[depth - 1], later_stages.tree
    nodes = list(tree.nodes(depth))
    if depth == tree.depth and stage.assembly is not None and not stage.hedged:
        for rows, found, _ in LastStage(
            templates, histories, node_tables(templates, tree, nodes)
        ).relaxations():
            cones = [None] * len(rows) if found.cone_duals is None else np.split(found.cone_duals, len(rows))
            for position, own, cone in zip(rows.tolist(), np.split(found.row_duals, len(rows)), cones):
                yield position, stage.assembly, own, cone
        return
    for position, node in enumerate(nodes):
        form = Extensive(later_stages, depth)
        problem = form.subtree(node).relaxed()
        point = np.zeros(problem.size)
        point[form.links] = histories[position, later_stages.links[depth]]
        found = solve(problem.holding(form.links, point), Run())
        if found.x is not None and found.row_duals is not None:
            yield position, assembly_at(templates, tree, node), found.row_duals, found.cone_duals
