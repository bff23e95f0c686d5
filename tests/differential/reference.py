"""The optimum of an extensive form, without blockopt: CVXPY with HiGHS or Clarabel."""

import math

import cvxpy as cp
import numpy as np

_MOST_NODES = 400


class NoReference(Exception):
    """The reference solvers could not settle the model."""


def optimum(form, careful=False):
    """The least cost of an `Extensive`: infinite if it is infeasible, minus infinity if it is unbounded.

    `careful` takes other settings, for a second opinion.
    """
    solve = _linear if cp.Problem(cp.Minimize(form.cost), form.rules).is_lp() else _branch_and_bound
    try:
        value = solve(form.cost, form, careful)
        if not math.isfinite(value):  # solvers confuse the two
            value = -math.inf if solve(0, form, careful) == 0 else math.inf
    except cp.SolverError as error:
        raise NoReference(str(error)) from error
    return value


def _value(problem, **options):
    problem.solve(**options)
    if problem.status in (cp.INFEASIBLE, cp.UNBOUNDED, cp.settings.INFEASIBLE_OR_UNBOUNDED):
        return -math.inf if problem.status == cp.UNBOUNDED else math.inf
    if problem.status != cp.OPTIMAL:
        raise NoReference(problem.status)
    return problem.value


def _linear(cost, form, careful):
    rules = list(form.rules)
    if form.integers:
        entries = cp.hstack(form.integers)
        rules.append(entries == cp.Variable(entries.size, integer=True))
    settings = {"mip_rel_gap": 1e-7, "mip_feasibility_tolerance": 1e-8, "time_limit": 20.0}
    presolve = "off" if careful else "choose"
    return _value(cp.Problem(cp.Minimize(cost), rules), solver=cp.HIGHS, presolve=presolve, **settings)


def _branch_and_bound(cost, form, careful):
    """Depth first, on the most fractional entry. The integers must have bounds."""
    settings = {"solver": cp.CLARABEL} | ({"equilibrate_enable": False} if careful else {})
    if not form.integers:
        return _value(cp.Problem(cp.Minimize(cost), form.rules), **settings)
    entries = cp.hstack(form.integers)
    lower, upper = cp.Parameter(entries.size), cp.Parameter(entries.size)
    problem = cp.Problem(cp.Minimize(cost), [*form.rules, entries >= lower, entries <= upper])
    root = (
        np.concatenate([np.broadcast_to(x.bounds[side], x.shape) for x in form.integers]) for side in (0, 1)
    )
    best, nodes = math.inf, [tuple(root)]
    for _ in range(_MOST_NODES):
        if not nodes:
            return best
        lower.value, upper.value = low, high = nodes.pop()
        value = _value(problem, **settings)
        if value == -math.inf:
            return value
        if value >= best - 1e-7:
            continue
        point = entries.value
        at = np.argmax(abs(point - point.round()))
        if abs(point[at] - round(point[at])) < 1e-6:
            best = value
            continue
        here = np.arange(len(point)) == at
        children = [(low, np.where(here, np.floor(point), high)), (np.where(here, np.ceil(point), low), high)]
        nodes += children if point[at] % 1 > 0.5 else children[::-1]
    raise NoReference("too many nodes")
