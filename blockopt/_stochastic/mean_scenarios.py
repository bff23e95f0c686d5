"""Mean scenarios, whose costs bound the recourse from below by Jensen's inequality."""

import numpy as np

from .._program import Array, Conic, Indices
from .extensive_form import Extensive
from .later_stages import LaterStages, Templated
from .scenario_tree import ScenarioNode


class MeanScenarios:
    """The children of `parent`, with the scenarios of each cluster replaced by their mean.

    The relaxed cost is convex in the data as long as no datum multiplies a variable of the stage. So a mean
    costs no more than its cluster does on average, and a law-invariant risk measure keeps that order. Finer clusters
    bound better (Birge and Wets 1986).
    """

    def __init__(self, later_stages: LaterStages, parent: ScenarioNode, work: Templated) -> None:
        self._later_stages, self._stage = later_stages, parent.stage + 1
        nodes, self._chances = later_stages.tree.children(parent)
        self._data = work.table(nodes)

    @staticmethod
    def of(later_stages: LaterStages, parent: ScenarioNode) -> "MeanScenarios | None":
        """None unless the children are of the last stage and their cost is convex in the data."""
        if (work := later_stages.last_work(parent)) is None:
            return None
        program, template = work.base.program, work.template
        risk = later_stages.layers[-1].risk
        if program.is_opaque or program.terms or not (risk.is_law_invariant and risk.has_formulation):
            return None
        parts = [(0, template.shared), *((program.starts[at], each) for at, each in template.blocks.items())]
        for start, part in parts:
            for slopes in (part.cost, part.rows, part.cone_rows):
                if not np.isin(start + slopes.column[slopes.column >= 0], work.base.copies).all():
                    return None
        return MeanScenarios(later_stages, parent, work)

    def model(self, count: int) -> Conic:
        """A minorant of the risk, on (links, columns of its own), from at most `count` clusters."""
        later_stages, stage, clusters = self._later_stages, self._stage, self._clusters(count)
        masses = np.array([self._chances[cluster].sum() for cluster in clusters])
        means = np.array([self._mean(cluster) for cluster in clusters])
        coarse = later_stages.with_last_scenarios(means, masses / masses.sum())
        problem = Extensive(coarse, stage).after(ScenarioNode(stage - 1, coarse.tree.root.scenarios))
        mass = masses.sum() if later_stages.layers[-1].risk.is_expectation else 1.0
        return problem.relaxed().but(
            cost=mass * problem.cost, curvature=mass * problem.curvature, offset=mass * problem.offset
        )

    def _mean(self, cluster: Indices) -> Array:
        return self._chances[cluster] @ self._data[cluster] / self._chances[cluster].sum()

    def _clusters(self, count: int) -> list[Indices]:
        """Halve the cluster of the largest variance across its principal axis, again and again."""
        units = abs(self._data).mean(axis=0) + np.finfo(float).tiny
        clusters = [np.flatnonzero(self._chances > 0)]
        while len(clusters) < count:
            offsets = [(self._data[each] - self._mean(each)) / units for each in clusters]
            spreads = [self._chances[each] @ (own**2).sum(axis=1) for each, own in zip(clusters, offsets)]
            widest = int(np.argmax(spreads))
            if spreads[widest] < 1e-20:
                break
            cluster, side = clusters.pop(widest), np.linalg.svd(offsets[widest], full_matrices=False)[0][:, 0]
            clusters += [cluster[side > side.mean()], cluster[side <= side.mean()]]
        return clusters
