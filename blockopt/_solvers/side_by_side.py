"""The dual simplex method on many right-hand sides at once, for programs with few rows.

A solver spends most of a short warm solve on setting up. Here each of many *walkers* has its own dense basis
inverse and takes the cases of one stretch in turn, and one NumPy call makes a pivot for all walkers.
"""

import numpy as np

from .._plan import THRESHOLDS
from .._program import Array, Conic, Indices, Mask, Run
from .scaling import TYPICAL_COST, Scaling, simplex_columns
from .solution import Solutions

_TOLERANCE = 1e-8  # on the scaled program's bounds, reduced costs and pivots
_WIDE = 1e7  # an artificial bound, which makes the first basis dual feasible
_ENTRIES = 150_000  # of one array over all walkers and columns
_STRETCH = 8  # the fewest cases for one walker
_FRESH = 64  # steps between two inversions of the bases


def solve_side_by_side(
    problem: Conic, rows: Indices, shifts: Array, run: Run, *, cuts: int, x: bool, duals: bool
) -> Solutions:
    """Solve with the sides of `rows` moved by `shifts[k]`, for each k. Neighbours should look alike.

    The last `cuts` rows have only lower sides and few columns, and enter a basis only when they are violated.
    Every point, and any duals, are checked for feasibility. Cases that are infeasible, or that this method does
    not finish, are left unsolved.
    """
    count, height = len(shifts), len(problem.row_lower) - cuts
    found = Solutions.unsolved(count, problem.size if x else None, height if duals else None)
    if height + len(np.unique(problem.matrix[height:].indices)) <= THRESHOLDS.side_by_side_rows:
        scaling = Scaling(problem, TYPICAL_COST, simplex_columns(problem))
        walkers = _Walkers(scaling.problem, height)
        targets = np.zeros((count, len(walkers.matrix)))
        targets[:, rows] = shifts * scaling.rows[rows]
        with np.errstate(all="ignore"):
            try:
                walkers.spread(targets, max(min(_ENTRIES // len(walkers.cost), count // _STRETCH), 1), run)
                walkers.walk(targets, found, run)
            except np.linalg.LinAlgError:
                pass  # what is solved so far stands
        found.values[:] = found.values * scaling.unit + scaling.offset
        if x:
            found.x[:] *= scaling.columns
        if duals:
            found.duals[:] *= scaling.rows[:height] * scaling.unit
    return found._replace(duals=found.duals[:, rows]) if duals else found


class _Walkers:
    """Bases of `matrix @ z == target` within bounds, where z has the problem's columns and then its rows' values.

    `sign` is 1 for a column at its lower bound, -1 at its upper, and 0 where it is basic or fixed. The last rows
    are *slots*, in which each walker holds its own few cuts on the columns `linked`. There is one slot more than
    cuts can be tight at a vertex.
    """

    def __init__(self, problem: Conic, height: int) -> None:
        cuts, self.size, self.height = problem.matrix[height:], problem.size, height
        self.linked = np.unique(cuts.indices)
        self.cuts = np.column_stack([cuts[:, self.linked].toarray(), -problem.row_lower[height:]])
        slots = len(self.linked) + 1 if len(self.cuts) else 0
        own = np.vstack([problem.matrix[:height].toarray(), np.zeros((slots, self.size))])
        self.matrix = np.hstack([own, -np.eye(len(own))])
        self.columns, self.cost = self.matrix.T.copy(), np.append(problem.cost, np.zeros(len(own)))
        self.lower = np.concatenate([problem.lower, problem.row_lower[:height], np.zeros(slots)])
        self.upper = np.concatenate([problem.upper, problem.row_upper[:height], np.full(slots, np.inf)])
        self.ends = np.nan_to_num([self.lower, self.upper], neginf=-_WIDE, posinf=_WIDE)
        self.movable = 1.0 * (self.lower < self.upper)
        self.place = np.full(len(self.cost), -1)  # among the linked columns
        self.place[self.linked] = np.arange(len(self.linked))

        rises = (self.cost > 0) | ((self.cost == 0) & np.isfinite(self.lower))
        self.basis = self.size + np.arange(len(own))[None]
        self.sign = (np.where(rises, 1.0, -1.0) * self.movable)[None]
        self.resting = np.where(rises, *self.ends)[None]  # the values of the columns outside the basis
        self.sign[0, self.size :] = self.resting[0, self.size :] = 0.0
        self.slots = np.zeros((1, slots, len(self.linked) + 1))  # each cut's entries, and then its constant

    def spread(self, targets: Array, count: int, run: Run) -> None:
        """Become `count` walkers, each near the start of its stretch. Few walkers make the long ways."""
        for size in (1, max(count // 12, 1), count):
            self._keep(np.arange(size) * len(self.basis) // size)
            if size < count:
                middles = (2 * np.arange(size) + 1) * len(targets) // (2 * size)
                self.walk(targets[middles], Solutions.unsolved(size, None, None), run, may_retire=False)

    def walk(self, targets: Array, found: Solutions, run: Run, may_retire: bool = True) -> None:
        """Each walker solves its stretch of the cases. One that meets a dead end leaves that case unsolved."""
        edges = np.linspace(0, len(targets), len(self.basis) + 1).astype(int)
        case, ends, patience = edges[:-1].copy(), edges[1:], 4 * len(self.cost) + len(self.cuts)
        spent, step = np.zeros(len(case), int), 0
        while (busy := case < ends).any():
            if retiring := may_retire and 4 * busy.sum() < 3 * len(busy):
                self._keep(np.flatnonzero(busy))
                case, ends, spent, busy = case[busy], ends[busy], spent[busy], busy[busy]
            if retiring or not step % _FRESH:
                run.check()
                self._refresh()
            values, excess = self._basic(targets[np.minimum(case, ends - 1)], slice(None))
            if len(ready := np.flatnonzero(busy & ~(excess.max(axis=1) > 0))):
                z = self.resting[ready]
                z[np.arange(len(z))[:, None], self.basis[ready]] = values[ready]
                is_done = ~self._add_cuts(ready, z)
                done = ready[is_done]
                self._record(done, case[done], z[is_done], targets, found)
                case[done], spent[done] = case[done] + 1, 0
                values[ready], excess[ready] = self._basic(targets[np.minimum(case, ends - 1)[ready]], ready)
            step, spent = step + 1, spent + (case < ends)
            stuck = self._pivot((case < ends) & (excess.max(axis=1) > 0), values, excess) | (spent > patience)
            case[stuck], spent[stuck] = case[stuck] + 1, 0

    def _keep(self, walkers: Indices) -> None:
        self.basis, self.sign = self.basis[walkers], self.sign[walkers]
        self.resting, self.slots = self.resting[walkers], self.slots[walkers]

    def _refresh(self) -> None:
        every = np.arange(len(self.basis))
        self._scratch = np.empty(
            (2, *self.sign.shape)
        )  # a fresh array of this size costs more than its arithmetic
        self.inverse = np.linalg.inv(self._columns(every[:, None], self.basis).transpose(0, 2, 1))
        self.reduced, self.used = self._reduced(every)[1], self._activity(every, self.resting)

    def _columns(self, walkers: Indices, columns: Indices) -> Array:
        found, place = self.columns[columns], self.place[columns]
        if len(self.cuts):
            found[..., self.height :] += self.slots[walkers, :, place] * (place >= 0)[..., None]
        return found

    def _combined(self, walkers: Indices | slice, weights: Array, out: Array | None = None) -> Array:
        """For each walker, its rows times its `weights`."""
        found = np.matmul(weights, self.matrix, out=out)
        if len(self.cuts):
            found[:, self.linked] += np.einsum("ws,wsj->wj", weights[:, self.height :], self.slots[walkers])[
                :, :-1
            ]
        return found

    def _activity(self, walkers: Indices, z: Array) -> Array:
        found, slots = z @ self.columns, self.slots[walkers]
        found[:, self.height :] += (
            np.einsum("wsj,wj->ws", slots[..., :-1], z[:, self.linked]) + slots[..., -1]
        )
        return found

    def _reduced(self, walkers: Indices) -> tuple[Array, Array]:
        """The prices of the rows, and the reduced costs."""
        prices = np.einsum("wi,wij->wj", self.cost[self.basis[walkers]], self.inverse[walkers])
        return prices, self.cost - self._combined(walkers, prices)

    def _basic(self, targets: Array, walkers: Indices | slice) -> tuple[Array, Array]:
        """The values of the basic columns, and by how much each is outside its bounds beyond the tolerance."""
        values = np.einsum("wij,wj->wi", self.inverse[walkers], targets - self.used[walkers])
        basis = self.basis[walkers]
        return values, np.maximum(self.lower[basis] - values, values - self.upper[basis]) - _TOLERANCE

    def _add_cuts(self, walkers: Indices, z: Array) -> Mask:
        """Put each walker's most violated cut into its slackest slot. Returns which of them had one."""
        if not len(self.cuts):
            return np.zeros(len(walkers), bool)
        slacks = z[:, self.linked] @ self.cuts[:, :-1].T + self.cuts[:, -1]
        is_cut = slacks.min(axis=1) < -4 * _TOLERANCE
        w, cuts, first = walkers[is_cut], self.cuts[slacks.argmin(axis=1)[is_cut]], self.size + self.height
        basis, each = self.basis[w], np.arange(len(w))
        position = np.where(basis >= first, z[np.flatnonzero(is_cut)[:, None], basis], -np.inf).argmax(axis=1)
        row, place = basis[each, position] - self.size, self.place[basis]
        self.slots[w, row - self.height] = cuts
        self.inverse[w, position] = np.einsum(
            "wi,wij->wj", cuts[each[:, None], place] * (place >= 0), self.inverse[w]
        )
        self.inverse[w, position, row] = -1.0
        self.used[w, row] = (cuts[:, :-1] * self.resting[w[:, None], self.linked]).sum(axis=1) + cuts[:, -1]
        return is_cut

    def _record(self, walkers: Indices, cases: Indices, z: Array, targets: Array, found: Solutions) -> None:
        noise = 10 * _TOLERANCE
        is_solved = abs(self._activity(walkers, z) - targets[cases]).max(axis=1) <= noise
        is_solved &= abs(z).max(axis=1) < _WIDE
        if found.duals is not None:
            prices, reduced = self._reduced(walkers)
            is_solved &= (reduced * self.sign[walkers]).min(axis=1) >= -noise
            is_solved &= abs(np.take_along_axis(reduced, self.basis[walkers], axis=1)).max(axis=1) <= noise
            found.duals[cases[is_solved]] = -prices[is_solved, : self.height]
        found.values[cases[is_solved]] = (z @ self.cost)[is_solved]
        if found.x is not None:
            found.x[cases[is_solved]] = z[is_solved, : self.size]

    def _pivot(self, moving: Mask, values: Array, excess: Array) -> Mask:
        """One step for the `moving` walkers, by the steepest edge. Returns those that have no column to enter."""
        every, inverse = np.arange(len(moving)), self.inverse
        row = (excess * abs(excess) / np.einsum("wij,wij->wi", inverse, inverse)).argmax(axis=1)
        leaving, weights = self.basis[every, row], inverse[every, row]
        side = np.where(values[every, row] > self.upper[leaving], 1.0, -1.0)
        rates = self._combined(slice(None), weights * side[:, None], self._scratch[0])
        # The largest rate per reduced cost wins the ratio test, and among near ties that is the largest pivot.
        merit = np.abs(self.reduced, out=self._scratch[1])
        merit += _TOLERANCE
        np.divide(rates, merit, out=merit)
        merit *= self.sign
        entering = merit.argmax(axis=1)
        if len(w := np.flatnonzero(moving & (abs(rates[every, entering]) <= _TOLERANCE))):
            entering[w] = (merit[w] * (abs(rates[w]) > _TOLERANCE)).argmax(axis=1)
        rate = rates[every, entering]
        stuck = moving & ~(rate * self.sign[every, entering] > _TOLERANCE)
        moving = moving & ~stuck
        rates *= np.where(moving, self.reduced[every, entering] / rate, 0.0)[:, None]
        self.reduced -= rates

        column = self._columns(every, entering)
        change = np.einsum("wij,wj->wi", inverse, column)
        pivot_row = np.where(moving[:, None], weights / change[every, row, None], 0.0)
        change[every, row] -= 1.0
        inverse -= np.einsum("wi,wj->wij", change, pivot_row)
        w, enters, leaves, side = every[moving], entering[moving], leaving[moving], side[moving]
        rest = self.ends[(side > 0) * 1, leaves]
        self.used[w] += rest[:, None] * self._columns(w, leaves) - self.resting[w, enters, None] * column[w]
        self.basis[w, row[moving]] = enters
        self.sign[w, enters], self.sign[w, leaves] = 0.0, -side * self.movable[leaves]
        self.resting[w, enters], self.resting[w, leaves] = 0.0, rest
        return stuck
