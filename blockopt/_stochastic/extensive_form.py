"""The extensive form of any part of a scenario tree."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._program import Array, Builder, Conic, Indices, selection
from .later_stages import Decision, LaterStages, Templated, written_out
from .risk import RiskMeasure
from .scenario_tree import ScenarioNode


class _Cost(NamedTuple):
    """`linear @ x[columns] + curvature @ x[columns]**2 / 2 + offset`, where a column may come twice."""

    columns: Indices
    linear: Array
    curvature: Array
    offset: float

    def value(self, x: Array) -> float:
        return float((self.linear + 0.5 * self.curvature * x[self.columns]) @ x[self.columns] + self.offset)


def _weighted_sum(costs: Sequence[_Cost], weights: Sequence[float] | Array) -> _Cost:
    return _Cost(
        np.concatenate([cost.columns for cost in costs]),
        np.concatenate([weight * cost.linear for cost, weight in zip(costs, weights)]),
        np.concatenate([weight * cost.curvature for cost, weight in zip(costs, weights)]),
        sum(weight * cost.offset for cost, weight in zip(costs, weights)),
    )


class _Leaves(NamedTuple):
    """Nodes of a linear last stage. Each has a row of `columns` and of their `costs`; `own` are its variables."""

    nodes: Sequence[ScenarioNode]
    columns: Indices
    costs: Array
    offsets: Array
    own: Indices

    def decisions(self, x: Array) -> dict[ScenarioNode, Decision]:
        values = x[self.columns]
        costs = (self.costs * values).sum(axis=1) + self.offsets
        return dict(zip(self.nodes, map(Decision, values[:, self.own], costs.tolist())))


class Extensive:
    """Writes nodes of `stage`, each with all that follows it, into one problem that begins with its links."""

    def __init__(self, later_stages: LaterStages, stage: int) -> None:
        self._later_stages, self.builder = later_stages, Builder()
        self.links = self.builder.columns(len(later_stages.links[stage]))
        self._history = np.full(later_stages.starts[-1], -1)  # each entry's column on the path being written
        self._history[later_stages.links[stage]] = self.links
        self._placed: dict[ScenarioNode, tuple[Indices, _Cost]] = {}
        self._leaves: list[_Leaves] = []

    def subtree(self, node: ScenarioNode) -> Conic:
        """The problem of `node`."""
        return self._finish(self._add(node))

    def after(self, parent: ScenarioNode) -> Conic:
        """The problem of all children of `parent`, under their risk measure."""
        return self._finish(self._add(parent, itself=False))

    def bound_by(self, node: ScenarioNode, ceiling: Indices) -> None:
        """Add `node`, at a cost of at most the one column `ceiling`."""
        self._cap(self._add(node), ceiling)

    def decisions(self, x: Array) -> dict[ScenarioNode, Decision]:
        found = {node: Decision(x[columns], cost.value(x)) for node, (columns, cost) in self._placed.items()}
        for leaves in self._leaves:
            found |= leaves.decisions(x)
        return found

    def _finish(self, cost: _Cost) -> Conic:
        builder, self.builder = self.builder, Builder()  # the parts need not outlive the problem
        linear, curvature = (
            np.bincount(cost.columns, w, builder.size) for w in (cost.linear, cost.curvature)
        )
        builder.amend(np.arange(builder.size), cost=linear, curvature=curvature)
        builder.offset += cost.offset
        return builder.build()

    def _add(self, root: ScenarioNode, *, itself: bool = True) -> _Cost:
        """Add all that follows `root`, depth first, and return its cost. There may be thousands of stages."""
        stages, none = self._later_stages, np.zeros(0)
        costs = [self._add_node(root) if itself else _Cost(np.zeros(0, int), none, none, 0.0)]
        path = [(root, *stages.tree.children(root), list[_Cost]())] if root.stage < len(stages.layers) else []
        while path:  # `costs` has the own cost of each node on the path, and `later` those of its children
            parent, children, probabilities, later = path[-1]
            work = stages.last_work(parent)
            if work is not None and work.linear is not None and len(children) > 1:
                path.pop()
                risk = self._add_leaves(work, children, probabilities)
                costs[-1] = _weighted_sum([costs[-1], risk], [1.0, 1.0])
            elif len(later) < len(children):
                child = children[len(later)]
                costs.append(self._add_node(child))
                if child.stage < len(stages.layers):
                    path.append((child, *stages.tree.children(child), []))
                    continue
            else:
                path.pop()
                risk = self._risk(stages.layers[parent.stage].risk, probabilities, later)
                costs[-1] = _weighted_sum([costs[-1], risk], [1.0, 1.0])
            if path:
                path[-1][-1].append(costs.pop())
        return costs[0]

    def _add_node(self, node: ScenarioNode) -> _Cost:
        """Add the stage at `node` alone, and return its cost."""
        builder, work, history = self.builder, self._later_stages.work(node), self._history
        problem = written_out(work.program)
        assert problem is not None
        own = np.ones(problem.size, bool)
        own[work.copies] = False
        columns = np.empty(problem.size, int)
        columns[work.copies] = history[work.originals]
        columns[own] = builder.columns(
            int(own.sum()), lower=problem.lower[own], upper=problem.upper[own], integer=problem.integer[own]
        )
        builder.rows([(problem.matrix, columns)], problem.row_lower, problem.row_upper)
        if problem.cones:
            builder.cones([(problem.cone_matrix, columns)], problem.cone_offset, problem.cones)
        limited = np.flatnonzero(~own & (np.isfinite(problem.lower) | np.isfinite(problem.upper)))
        if len(limited):  # as rows, since the bounds of links are set from outside
            parts = [(selection(limited, problem.size), columns)]
            builder.rows(parts, problem.lower[limited], problem.upper[limited])
        paid = np.flatnonzero((problem.cost != 0) | (problem.curvature != 0))
        cost = _Cost(columns[paid], problem.cost[paid], problem.curvature[paid], problem.offset)
        self._placed[node] = columns[work.own], cost
        start = self._later_stages.starts[node.stage]
        history[start : start + len(work.own)] = columns[work.own]
        return cost

    def _add_leaves(self, work: Templated, nodes: Sequence[ScenarioNode], probabilities: Array) -> _Cost:
        """Add nodes of a linear last stage all at once, and return their risk."""
        assert work.linear is not None
        builder, count, risk = self.builder, len(nodes), self._later_stages.layers[-1].risk
        problem, offsets = work.linear.side_by_side(work.table(nodes))
        columns = np.full((count, work.linear.base.size), -1)
        columns[:, work.base.copies] = self._history[work.base.originals]
        flat, own = columns.reshape(-1), (columns < 0).ravel()
        flat[own] = builder.columns(
            int(own.sum()), lower=problem.lower[own], upper=problem.upper[own], integer=problem.integer[own]
        )
        builder.rows([(problem.matrix, flat)], problem.row_lower, problem.row_upper)
        self._leaves.append(_Leaves(nodes, columns, problem.cost.reshape(count, -1), offsets, work.base.own))

        paid = np.flatnonzero(problem.cost)
        costs = sp.csr_array((problem.cost[paid], (paid // columns.shape[1], paid)), shape=(count, len(flat)))
        if risk.is_expectation:
            return _Cost(flat, probabilities @ costs, np.zeros(len(flat)), float(probabilities @ offsets))
        ceilings = builder.columns(count)
        builder.rows([(costs, flat), (-sp.eye_array(count, format="csr"), ceilings)], upper=-offsets)
        return self._formulated(risk, probabilities, ceilings)

    def _risk(self, risk: RiskMeasure, probabilities: Array, costs: list[_Cost]) -> _Cost:
        if risk.is_expectation:
            return _weighted_sum(costs, probabilities)
        ceilings = self.builder.columns(len(costs))
        for position, cost in enumerate(costs):
            self._cap(cost, ceilings[position : position + 1])
        return self._formulated(risk, probabilities, ceilings)

    def _formulated(self, risk: RiskMeasure, probabilities: Array, ceilings: Indices) -> _Cost:
        columns, linear = risk.formulate(self.builder, ceilings, probabilities)
        return _Cost(columns, linear, np.zeros(len(columns)), 0.0)

    def _cap(self, cost: _Cost, ceiling: Indices) -> None:
        columns, coefficients = [ceiling, cost.columns], [-np.ones(1), cost.linear]
        if (curved := cost.curvature > 0).any():
            columns.append(self.builder.squares(cost.columns[curved]))
            coefficients.append(cost.curvature[curved])
        self.builder.rows([(np.concatenate(coefficients), np.concatenate(columns))], upper=-cost.offset)
