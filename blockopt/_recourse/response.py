"""Questions about a solution: the best decision at one node, and the path that is worst."""

from collections.abc import Mapping

import numpy as np

from .._program import Array, Run
from .direct import Direct, Reply
from .future import Decision, Future, Limits
from .nested import Nested
from .risk import Expectation, measure
from .term import RecourseTerm, is_priced
from .tree import Node

_GAP = 1e-3  # of a priced stage's response


def best_response(future: Future, node: Node, history: Array, convexify: bool = False) -> Reply:
    """The decisions from `node` on, after `history`."""
    point, run = history[future.links[node.stage]], Run()
    if not is_priced(future, node.stage, convexify):
        return Direct(future, [node], warm=False, keep=False).decide([0], point, 0.0, run=run)[0]
    nested = Nested(future, Limits.free(len(point)), convexify, RecourseTerm, [node])
    if convexify:
        return nested.cut(0, point, 0.0, run)
    rough = nested.decide(0, point, np.inf, run)
    gap = _GAP if future.integer else 0.0
    return nested.decide(0, point, gap * abs(rough.value), run) if np.isfinite(rough.value) else rough


def refine(future: Future, links: Array, found: Mapping[Node, Decision]) -> dict[Node, Decision]:
    """`found`, with the best decisions also at the nodes to which their parent's risk gives no weight.

    A subtree that is solved as one problem may do anything there that is not the worst.
    """
    decisions, tree = dict(found), future.tree
    histories = {node: np.concatenate([links, found[node].x]) for node in tree.nodes(1)}
    for layer in future.layers[1:] if future.explicit else ():
        parents, histories = histories, {}
        for parent, history in parents.items():
            for child, probability in zip(*tree.children(parent)):
                if not isinstance(layer.risk, Expectation) or probability == 0:
                    decisions |= best_response(future, child, history).decisions or {}
                histories[child] = np.concatenate([history, decisions[child].x])
    return decisions


def worst_leaf(future: Future, decisions: Mapping[Node, Decision]) -> Node:
    """The end of the path that takes the dearest branch at every stage."""

    def descend(node: Node) -> tuple[float, Node]:
        if node.stage == len(future.layers):
            return 0.0, node
        children, probabilities = future.tree.children(node)
        later, leaves = zip(*map(descend, children))
        costs = np.add(later, [decisions[child].cost for child in children])
        return measure(future.layers[node.stage].risk, probabilities, costs), leaves[int(costs.argmax())]

    return descend(future.tree.root)[1]
