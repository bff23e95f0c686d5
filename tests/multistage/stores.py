"""A store over many periods, and its optimum by dynamic programming on a grid."""

from functools import cache

import cvxpy as cp
import networkx as nx
import numpy as np

import blockopt as bo

ROUTE = "dual-dynamic-programming"
ROOM, MOST, HOLD, RUSH = 12, 6, 0.25, 9.0
DEMANDS, CHANCES = np.array([1.0, 3.0, 4.0, 6.0, 9.0]), np.array([0.1, 0.3, 0.3, 0.2, 0.1])
MOVES = np.array([[0.7, 0.3, 0.0], [0.2, 0.5, 0.3], [0.0, 0.4, 0.6]])
LEVELS = [1.0, 4.0, 8.0]


def price(t):
    return 2 + (3 * t) % 5


def store(observed, running_sum=False, setup=0, **recourse):
    """Each period sees its demand, then buys up to MOST, rushes the rest, and keeps up to ROOM."""
    stage = model = bo.Model()
    opening = cp.Variable(bounds=[0, ROOM], name="opening")
    model.block(3 * opening)
    stock = opening
    for t, demand in enumerate(observed):
        stage = stage.recourse(observes=demand, **recourse)
        bought, rushed = cp.Variable(bounds=[0, MOST], name=f"bought{t}"), cp.Variable(nonneg=True)
        cost, rules, left = price(t) * bought + RUSH * rushed, [], stock + bought + rushed - demand
        stock = left if running_sum else cp.Variable(name=f"stock{t}")
        if not running_sum:
            rules.append(stock == left)
        if setup:
            ordering = cp.Variable(boolean=True)
            cost, rules = cost + setup * ordering, [*rules, bought <= MOST * ordering]
        stage.block(cost + HOLD * stock, [*rules, stock >= 0, stock <= ROOM])
    return model


def by_dynamic_programming(periods, outcomes, combine, state=None, setup=0, steps=1):
    """The optimum with stock on a grid. `outcomes(t, state)` lists (demand, chance, next state)."""
    grid = np.linspace(0, ROOM, ROOM * steps + 1)

    @cache
    def ahead(t, state):
        if t == periods:
            return np.zeros_like(grid)
        costs, chances = [], []
        for demand, chance, then in outcomes(t, state):
            need = grid + demand - grid[:, None]
            buying = setup + price(t) * np.minimum(need, MOST) + RUSH * np.maximum(need - MOST, 0)
            total = (
                np.where(need < -1e-9, np.inf, np.minimum(buying, RUSH * need))
                + HOLD * grid
                + ahead(t + 1, then)
            )
            costs.append(total.min(axis=1))
            chances.append(chance)
        return combine(np.array(costs), np.array(chances))

    return (3 * grid + ahead(0, state)).min()


def mean(costs, chances):
    return chances @ costs


def worst(costs, chances):
    return costs.max(axis=0)


def independent(t, state):
    return [(demand, chance, None) for demand, chance in zip(DEMANDS, CHANCES)]


def draws(periods):
    return [bo.Uncertain(bo.Scenarios(DEMANDS, CHANCES), name=f"demand{t}") for t in range(periods)]


def chain(periods, levels=LEVELS):
    """Arcs carry their `probability`, and the nodes of the first period their own."""
    graph = nx.DiGraph()
    for t in range(periods):
        for k, level in enumerate(levels):
            graph.add_node((t, k), value=level, **({} if t else {"probability": MOVES[1, k]}))
            arcs = (((t - 1, j), (t, k), {"probability": MOVES[j, k]}) for j in range(3) if t and MOVES[j, k])
            graph.add_edges_from(arcs)
    return bo.StateSpace(graph)


def periods_of(space, name="path"):
    path = bo.Uncertain(space, name=name)
    return path, [path[t] for t in range(path.shape[0])]
