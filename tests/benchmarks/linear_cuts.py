"""The worst case over a state space, modelled as in van Ackooij, Lebbe and Malick (2016): one linear cut a round."""

import numpy as np

from blockopt._robust.cut_pool import CutPool
from blockopt._robust.forms import Forms
from blockopt._robust.worst_case_terms import CutTerm, evaluation_of


class LinearCutTerm(CutTerm):
    """Stands in for `PathTerm`. A cut is a slope followed by an offset, and none is ever dropped."""

    def __init__(self, name, inputs, oracle):
        super().__init__(name, inputs, oracle)
        extremes = np.outer([-1e9, 1e9], np.ones(self.loss.inputs))
        self.pool = CutPool(
            np.array([self.tangent(y, oracle.geometry.member) for y in extremes]), capacity=10**6
        )

    def tangent(self, y, member):
        maxima = self.loss.maxima
        slopes, offsets = maxima.forms.at(member[None]).arrays(len(y))
        active = np.lexsort((-offsets - slopes @ y, maxima.owner))[maxima.starts]
        return np.append(slopes[active].sum(axis=0), offsets[active].sum())

    def epigraph(self, builder):
        return Forms.linear(self.pool.rows[:, :-1], self.pool.rows[:, -1]).maxima(builder)

    def complete(self):
        return None

    def evaluate(self, point, run, **_):
        gains, corners = self.oracle.gains(point, run)
        found = self.oracle.found(self.oracle.choose(gains), gains, corners)
        violated = found.upper > (self.pool.rows @ np.append(point, 1.0)).max() + 1e-9 * abs(found.upper)
        refined = violated and self.learn(self.tangent(point, found.points[0])[None])
        return evaluation_of(found.upper, found, refined)
