"""Questions about a solution: the best decision at one node, and the path that is worst."""

from collections.abc import Mapping

import numpy as np

from .._program import Array, Run
from .later_stages import Decision, LaterStages, Limits
from .priced_scenarios import PricedScenarios
from .recourse_term import RecourseTerm
from .replies import ScenarioReply
from .scenario_oracle import is_priced
from .scenario_problems import ScenarioProblems
from .scenario_tree import ScenarioNode

_GAP = 1e-3  # of a priced stage's response


def best_response(
    later_stages: LaterStages, node: ScenarioNode, history: Array, convexify: bool = False
) -> ScenarioReply:
    """The decisions from `node` on, after `history`."""
    point, run = history[later_stages.links[node.stage]], Run()
    if not is_priced(later_stages, node.stage, convexify):
        return ScenarioProblems(later_stages, [node], warm=False, keep=False).decide(
            [0], point, 0.0, run=run
        )[0]
    nested = PricedScenarios(later_stages, Limits.free(len(point)), convexify, RecourseTerm, [node])
    if convexify:
        return nested.cut(0, point, 0.0, run)
    rough = nested.decide(0, point, np.inf, run)
    gap = _GAP if later_stages.integer else 0.0
    return nested.decide(0, point, gap * abs(rough.value), run) if np.isfinite(rough.value) else rough


def refine(
    later_stages: LaterStages, links: Array, found: Mapping[ScenarioNode, Decision]
) -> dict[ScenarioNode, Decision]:
    """`found`, with the best decisions also at the nodes to which their parent's risk gives no weight.

    A subtree that is solved as one problem may do anything there that is not the worst.
    """
    decisions, tree = dict(found), later_stages.tree
    histories = {node: np.concatenate([links, found[node].x]) for node in tree.nodes(1)}
    for layer in later_stages.layers[1:] if later_stages.explicit else ():
        parents, histories = histories, {}
        for parent, history in parents.items():
            for child, probability in zip(*tree.children(parent)):
                if not layer.risk.is_expectation or probability == 0:
                    decisions |= best_response(later_stages, child, history).decisions or {}
                histories[child] = np.concatenate([history, decisions[child].x])
    return decisions


def worst_leaf(later_stages: LaterStages, decisions: Mapping[ScenarioNode, Decision]) -> ScenarioNode:
    """The end of the path that takes the dearest branch at every stage."""
    tree = later_stages.tree
    ahead = {
        node: (0.0, node) for node in tree.nodes(tree.depth)
    }  # the cost to come, and the leaf it leads to
    for stage in reversed(range(tree.depth)):
        for node in tree.nodes(stage):
            children, probabilities = tree.children(node)
            costs = np.array([ahead[child][0] + decisions[child].cost for child in children])
            risk = later_stages.layers[stage].risk.value(costs, probabilities)
            ahead[node] = risk, ahead[children[int(costs.argmax())]][1]
    return ahead[tree.root][1]
