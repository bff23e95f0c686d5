"""Telling whether two models, perhaps built in different processes, are the same."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
from cvxpy.atoms.suppfunc import SuppFuncAtom

from .._program.digest import digest, outline
from .._sets import Custom, geometry
from .._stochastic import Ambiguity, UserRisk, as_measure
from .compiled import Compiled
from .declarations import StageSpec
from .stages.observe import observed_entries
from .tree import bottom_up, children, kind_of, parameter_value


class ModelIdentity(NamedTuple):
    """With `covers_terms` the fingerprint determines the terms too: none of them calls code of the user's."""

    fingerprint: str
    covers_terms: bool


def identify(stages: Sequence[StageSpec], compiled: Compiled) -> ModelIdentity:
    """The program's arrays stand for what is certain in the first stage, and the declarations for the rest."""
    rest = [[each for each in stages[0].declarations if each.uncertains]]
    rest += [stage.declarations for stage in stages[1:]]
    roots = [root for stage in rest for each in stage for root in (*each.variables, *each.roots)]
    nodes = list(
        bottom_up([*roots, *(u for stage in stages[1:] for u, _ in observed_entries(stage.observes))])
    )
    numbers, places = {id(node): number for number, node in enumerate(nodes)}, compiled.assembly.layout.places

    def translate(item: Any) -> Any:
        if id(item) in numbers:
            return "node", numbers[id(item)]
        if isinstance(item, cp.Expression):  # a constant in an atom's data
            return "constant", item.value
        return (item.kind, item.shape, item.bounds) if isinstance(item, Custom) else item

    declared = [
        [
            (each.kind, each.cost, each.constraints, each.variables, each.owned, each.external and each.name)
            for each in stage
        ]
        for stage in rest
    ]
    risks = [None if stage.risk is None else as_measure(stage.risk) for stage in stages[1:]]
    later = [(observed_entries(s.observes), risk, s.policy, s.cuts) for s, risk in zip(stages[1:], risks)]
    graph = [(type(node).__name__, node.shape, children(node), _data(node, places)) for node in nodes]
    hidden = any(each.external for stage in rest for each in stage) or any(map(_is_opaque, nodes))
    hidden |= any(_calls_user(part) for risk in risks if risk is not None for part in risk.parts)
    parts = outline(compiled.program), compiled.sign, declared, later, graph
    return ModelIdentity(digest(parts, translate), not hidden)


def _data(node: Any, places: dict[Any, Any]) -> Any:
    """What a node has beside its type, shape and children, without the ids that differ from process to process."""
    kind = kind_of(node)
    if kind == "uncertain":
        return geometry(node.set)
    if kind == "parameter":
        return parameter_value(node)
    if kind == "constant":
        return node.value
    if kind == "variable":
        return places.get(node), {name: value for name, value in node.attributes.items() if _is_set(value)}
    if kind == "constraint":
        return [entry for entry in node.get_data() if entry is not node.id]
    return None if _is_opaque(node) else node.get_data()


def _calls_user(risk: Any) -> bool:
    return isinstance(risk, UserRisk) or (
        isinstance(risk, Ambiguity) and isinstance(geometry(risk.set), Custom)
    )


def _is_set(attribute: Any) -> bool:
    return attribute is not None and attribute is not False


def _is_opaque(node: Any) -> bool:
    kind = kind_of(node)
    if kind == "uncertain":
        return isinstance(geometry(node.set), Custom)
    return kind == "transform" or isinstance(node, SuppFuncAtom)
