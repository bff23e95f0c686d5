"""A fleet model as one MIP for HiGHS, stated in CVXPY as a user would state it."""

import time

import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse as sp

from tests.benchmarks import fleet


class Recorder:
    """Takes the declarations of `fleet.add_fleet` in place of a model."""

    def __init__(self):
        self.costs, self.rules = [], []

    def block(self, objective, constraints=(), name=None):
        self.costs.append(objective)
        self.rules += constraints

    def couple(self, constraint, name=None):
        self.rules.append(constraint)


def longest_path(case, output):
    """The worst imbalance cost as the LP of a longest path over (period, level, budget used) states."""
    loads, weights, (short, over) = fleet.load_levels(case), abs(fleet.LEVELS), fleet.imbalance_prices(case)
    levels = range(len(weights))
    states, arcs = {(0, level, weights[level]): level for level in levels}, []
    layer = list(states)
    for period in range(1, len(loads)):
        steps = [
            ((period - 1, level, used), (period, to, used + weights[to]))
            for _, level, used in layer
            for to in levels
            if abs(to - level) <= 1 and used + weights[to] <= fleet.BUDGET
        ]
        layer = list(dict.fromkeys(head for _, head in steps))
        states |= {state: len(states) + k for k, state in enumerate(layer)}
        arcs += [(states[tail], states[head], period * len(weights) + head[1]) for tail, head in steps]
    tails, heads, nodes = np.array(arcs).T
    total, penalty, cost_to, worst = (
        cp.Variable(len(loads)),
        cp.Variable(loads.size),
        cp.Variable(len(states)),
        cp.Variable(),
    )
    shortfall = loads.ravel() - sp.kron(sp.eye(len(loads)), np.ones((len(weights), 1))) @ total
    return worst, [
        total == output,
        penalty >= short * shortfall,
        penalty >= -over * shortfall,
        cost_to[: len(weights)] >= penalty[: len(weights)],
        cost_to[heads] >= cost_to[tails] + penalty[nodes],
        worst >= cost_to[-len(layer) :],
    ]


def solve(case, robust, gap, tell):
    """Calls `tell` with the time, value and bound as they move, and returns the closing figures."""
    begun, stage = time.perf_counter(), Recorder()
    _, output = fleet.add_fleet(stage, case)
    worst, rules = longest_path(case, output) if robust else (0, [output == np.array(case["demand"])])
    problem = cp.Problem(cp.Minimize(sum(stage.costs) + worst), stage.rules + rules)
    data = problem.get_problem_data(cp.HIGHS, canon_backend=cp.CPP_CANON_BACKEND)[0]
    matrix, sides, size = sp.csr_array(data["A"]), data["b"], len(data["c"])
    lower, upper = (
        np.full(size, default) if data[side] is None else data[side].copy()
        for side, default in (("lower_bounds", -np.inf), ("upper_bounds", np.inf))
    )
    integer = np.isin(np.arange(size), data["bool_vars_idx"])
    lower[integer], upper[integer] = 0, 1
    row_lower = np.where(np.arange(len(sides)) < data["dims"].zero, sides, -np.inf)
    highs = highspy.Highs()
    for option, value in {"output_flag": False, "mip_rel_gap": gap, "threads": 2, "parallel": "on"}.items():
        highs.setOptionValue(option, value)
    arrays = data["c"], lower, upper, row_lower, sides, matrix.indptr, matrix.indices, matrix.data, integer
    highs.passModel(size, len(sides), matrix.nnz, 2, 1, 0.0, *arrays)
    built, last = time.perf_counter() - begun, [None]

    def listen(event):
        bounds = event.data_out.mip_primal_bound, event.data_out.mip_dual_bound
        if bounds != last[0]:
            last[0] = bounds
            tell(time.perf_counter() - begun, *bounds)

    highs.cbMipInterrupt += listen
    highs.run()
    seconds, info = time.perf_counter() - begun, highs.getInfo()
    tell(seconds, info.objective_function_value, info.mip_dual_bound)
    status = "optimal" if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal else "failed"
    return {"status": status, "seconds": seconds, "phases": {"build": built, "search": seconds - built}}
