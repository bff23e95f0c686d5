"""Instances for the experiments of `papers.py`, with oracles that need no solver."""

from dataclasses import dataclass, fields
from functools import lru_cache
from itertools import pairwise

import cvxpy as cp
import networkx as nx
import numpy as np

import blockopt as bo
from tests.benchmarks import pglib


@dataclass(frozen=True)
class Fleet:
    """Units with output limits, minimum up and down times, a start-up cost and a convex running cost.

    Each field has one entry a unit. A unit may be in either state when the horizon begins.
    """

    low: np.ndarray
    high: np.ndarray
    fixed: np.ndarray
    linear: np.ndarray
    quadratic: np.ndarray
    startup: np.ndarray
    up: np.ndarray
    down: np.ndarray

    def __len__(self):
        return len(self.low)

    def __getitem__(self, units):
        return Fleet(*(getattr(self, field.name)[units] for field in fields(self)))

    def schedule(self, output_price, on_price=0.0):
        """Minimise each unit's cost + output_price * output + on_price * on, by dynamic programming.

        Prices broadcast to periods x units. Returns `on` and `output` in that shape, and each unit's cost.
        """
        slope = self.linear + output_price
        output = np.clip(-slope / np.maximum(2 * self.quadratic, 1e-12), self.low, self.high)
        hourly = self.fixed + on_price + (slope + self.quadratic * output) * output
        on = self._commit(hourly)
        output *= on
        running = self.fixed * on + (self.linear + self.quadratic * output) * output
        return on, output, running.sum(axis=0) + self.startup * (on[1:] & ~on[:-1]).sum(axis=0)

    def _commit(self, hourly):
        """Backwards, the least cost from each period on for a unit that is on, or off, and free to switch."""
        periods, count = hourly.shape
        total = np.vstack([np.zeros(count), np.cumsum(hourly, axis=0)])
        if_on, if_off = np.zeros((2, periods + 1, count))
        stops, starts = np.zeros((2, periods, count), bool)
        units = np.arange(count)
        for t in reversed(range(periods)):
            running, resting = (
                np.minimum(t + span, periods) * count + units for span in (self.up, self.down)
            )
            stop, stay = if_off.take(resting), hourly[t] + if_on[t + 1]
            start = self.startup + total.take(running) - total[t] + if_on.take(running)
            stops[t], starts[t] = stop < stay, start < if_off[t + 1]
            if_on[t], if_off[t] = np.minimum(stop, stay), np.minimum(start, if_off[t + 1])
        on = np.empty((periods, count), bool)
        on[0], free_at = hourly[0] + if_on[1] < if_off[1], np.zeros(count, int)
        for t in range(1, periods):
            switch = (free_at <= t) & np.where(on[t - 1], stops[t], starts[t])
            on[t] = on[t - 1] ^ switch
            free_at = np.where(switch, t + np.where(on[t], self.up, self.down), free_at)
        return on


def mimicked_fleet(count, rng):
    """Five types of unit, from base load to peaking, copied with their costs changed by up to 10 %."""
    types = np.array(
        [
            [150, 450, 1000, 16.2, 0.0005, 4500, 8, 8],
            [150, 450, 950, 17.3, 0.0003, 5000, 8, 8],
            [20, 130, 700, 16.6, 0.002, 550, 5, 5],
            [20, 130, 680, 16.5, 0.002, 560, 5, 5],
            [25, 160, 450, 19.7, 0.004, 900, 6, 6],
        ]
    )
    table = types[np.arange(count) % 5]
    table[5:, 2:6] *= rng.uniform(0.9, 1.1, (count - 5, 4))
    hours = np.arange(24)
    shape = 0.45 + 0.5 * np.exp(-(((hours - 11) / 4.5) ** 2)) + 0.42 * np.exp(-(((hours - 19.5) / 2.2) ** 2))
    fleet = Fleet(*table.T[:6].copy(), *table.T[6:].astype(int))
    return fleet, shape / shape.max() * 0.85 * fleet.high.sum()


def fleet_oracles(fleet, count):
    """The fleet as `count` oracle blocks, each of whose points is its units' total output."""
    firsts = np.arange(count) * len(fleet) // count

    @lru_cache(maxsize=1)  # all the blocks see the same price, so one vectorised pass serves them
    def answers(price):
        _, output, costs = fleet.schedule(np.frombuffer(price)[:, None])
        return list(map(bo.Answer, np.add.reduceat(output, firsts, axis=1).T, np.add.reduceat(costs, firsts)))

    return [lambda price, block=block: answers(price.tobytes())[block] for block in range(count)]


class ShortestPaths:
    """A random network of ten arcs a node, each with a cost and five resources. A point is a path's usage."""

    def __init__(self, nodes, rng):
        graph = nx.gnm_random_graph(nodes, 10 * nodes, seed=int(rng.integers(2**31)), directed=True)
        nx.set_edge_attributes(graph, {edge: index for index, edge in enumerate(graph.edges)}, "index")
        self.graph, self.target = graph, nodes - 1
        self.costs = rng.integers(1, 101, 10 * nodes).astype(float)
        self.resources = rng.integers(1, 101, (10 * nodes, 5)).astype(float)

    def __call__(self, price):
        lengths = (self.costs + self.resources @ price).tolist()
        _, path = nx.bidirectional_dijkstra(
            self.graph, 0, self.target, lambda u, v, arc: lengths[arc["index"]]
        )
        arcs = [self.graph.edges[edge]["index"] for edge in pairwise(path)]
        return bo.Answer(self.resources[arcs].sum(axis=0), self.costs[arcs].sum())


def ramped_commitment(name, count, rng):
    """The model of Sugishita, Grothey and McKinnon (2021, appendix A) on `count` units of a pglib-uc case.

    The demand is the case's, scaled to peak at 75 % of their capacity, with a reserve of a tenth of it.
    """
    case = pglib.read(name)
    units, periods = list(case["thermal_generators"].values()), case["time_periods"]
    model, supply, spare, capacity = bo.Model(), 0, 0, 0
    age = np.arange(periods)[:, None] - np.arange(periods)
    for index in rng.choice(len(units), count, replace=False):
        unit = units[index]
        first, last = unit["piecewise_production"][0], unit["piecewise_production"][-1]
        low, high = first["mw"], last["mw"]
        marginal = (last["cost"] - first["cost"]) / (high - low or 1)
        on, start, stop = (cp.Variable(periods, boolean=True) for _ in range(3))
        output = cp.Variable(periods)
        rules = [
            low * on <= output,
            output <= high * on,
            cp.diff(output) <= unit["ramp_up_limit"] * on[:-1] + unit["ramp_startup_limit"] * start[1:],
            -cp.diff(output) <= unit["ramp_down_limit"] * on[1:] + unit["ramp_shutdown_limit"] * stop[1:],
            ((age >= 0) & (age < max(unit["time_up_minimum"], 1))) @ start <= on,
            ((age >= 0) & (age < max(unit["time_down_minimum"], 1))) @ stop <= 1 - on,
            cp.diff(cp.hstack([unit["unit_on_t0"], on])) == start - stop,
        ]
        running = (first["cost"] - marginal * low) * on + marginal * output
        model.block(rng.uniform(0.95, 1.05) * cp.sum(running + unit["startup"][0]["cost"] * start), rules)
        supply, spare, capacity = supply + output, spare + high * on - output, capacity + high
    demand = np.array(case["demand"]) * 0.75 * capacity / max(case["demand"])
    model.couple(supply >= demand, name="demand")
    model.couple(spare >= 0.1 * demand, name="reserve")
    return model
