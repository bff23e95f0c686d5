"""Random blocks, couplings and losses, from which the kinds of model are put together.

Each block is drawn around a point that is feasible in it, and the couplings mostly admit those points. So most
models are feasible, and a few miss by a draw. A few blocks lack bounds, which makes some models unbounded.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np


class Usage(NamedTuple):
    """What blocks contribute to the couplings, and its value at their known points."""

    expression: Any
    known: np.ndarray

    def __add__(self, other):
        return Usage(self.expression + other.expression, self.known + other.known)


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def numbers(rng, low, high, shape=None):
    """Small integers, since their ties and zeros are what breaks algorithms."""
    return rng.integers(low, high + 1, shape) + 0.0


def data(m, rng, values, chance=0.03):
    """`values`, or with this chance a parameter that takes them for a second solve."""
    return m.parameter(values) if rng.random() < chance else values


def _rows(rng, x, point):
    """Up to two rows that `point` meets."""
    rules = []
    for _ in range(rng.integers(3)):
        row = numbers(rng, -3, 4, len(point))
        equal = rng.random() < 0.2
        rules.append(row @ x == row @ point if equal else row @ x <= row @ point + numbers(rng, 0, 4))
    return rules


def _usage(rng, x, point, width):
    matrix = numbers(rng, -1, 3, (width, len(point)))
    return Usage(matrix @ x, matrix @ point)


def linear(m, rng, width, extra=None, loose=0.0):
    """A polyhedron with a linear cost. `extra(rng, x, point)` gives a further cost and further constraints."""
    size, lower, upper = int(rng.integers(1, 5)), pick(rng, [0, 0, -3]), int(rng.integers(2, 9))
    point, draw = numbers(rng, lower, upper, size), rng.random()
    if draw < loose:
        x, rules = m.variable(size, pick(rng, [lower, -np.inf])), []
    elif draw < 0.6:
        x, rules = m.variable(size, lower, upper), []
    else:
        x = m.variable(size)
        rules = [x >= lower, x <= upper]
    cost, more = extra(rng, x, point) if extra else (0, [])
    m.block(
        data(m, rng, numbers(rng, -5, 9, size)) @ x + cost + pick(rng, [0, 0, 20]),
        rules + _rows(rng, x, point) + more,
    )
    return _usage(rng, x, point, width)


def _squares(rng, x, point):
    matrix, target = numbers(rng, -2, 2, (2, len(point))), numbers(rng, -3, 5, len(point))
    costs = [
        lambda: numbers(rng, 0, 3, len(point)) @ cp.square(x - target),
        lambda: cp.sum_squares(matrix @ x - 3),
        lambda: cp.quad_form(x, matrix.T @ matrix + np.eye(len(point))),
        lambda: cp.sum(cp.huber(x - target)),
    ]
    return pick(rng, costs)(), []


def _cones(rng, x, point):
    """The atoms of each cone, as a cost or as a constraint with room around `point`."""
    shift, room = numbers(rng, -2, 2, len(point)), rng.uniform(0.2, 3)
    atoms = [
        lambda z: cp.norm(z - shift),
        lambda z: cp.sum_squares(z - shift),
        lambda z: cp.norm1(z - shift) + cp.max(z),
        lambda z: cp.sum(cp.exp(0.4 * z)),
        lambda z: cp.log_sum_exp(cp.hstack([z, -z[0]])),
        lambda z: -cp.sum(cp.log(z + 4)),
        lambda z: -cp.sum(cp.entr(z + 4)),
        lambda z: -cp.sum(cp.sqrt(z + 4)),
        lambda z: cp.sum(cp.inv_pos(z + 4)),
        lambda z: cp.sum(cp.power(cp.abs(z - shift), 1.5)),
        lambda z: -cp.geo_mean(cp.hstack([z + 4, 9 - z[0]])),
        lambda z: cp.lambda_max(cp.bmat([[z[0], z[-1] - 1], [z[-1] - 1, 2 - z[0]]])),
    ]
    cost, limited = pick(rng, atoms), pick(rng, atoms)
    rules = [limited(x) <= limited(cp.Constant(point)).value + room] if rng.random() < 0.6 else []
    return numbers(rng, 1, 5) * cost(x) if not rules or rng.random() < 0.5 else 0, rules


def quadratic(m, rng, width, loose=0.0):
    return linear(m, rng, width, _squares, loose)


def conic(m, rng, width):
    """It always has bounds: without them a logarithm can be unbounded along no ray."""
    return linear(m, rng, width, _cones)


def integer(m, rng, width, extra=None, most=4):
    size, upper = int(rng.integers(1, most + 1)), pick(rng, [1, 1, 3, 5])
    x, point = m.variable(size, 0, upper, integer=True), numbers(rng, 0, upper, size)
    cost, more = extra(rng, x, point) if extra else (0, [])
    m.block(numbers(rng, -6, 9, size) @ x + cost, _rows(rng, x, point) + more)
    return _usage(rng, x, point, width)


def unbounded_integer(m, rng, width):
    """Only its cost, its rows and the couplings keep its integers finite, if anything does."""
    size = int(rng.integers(1, 4))
    x, point = m.variable(size, pick(rng, [0, 0, -np.inf]), integer=True), numbers(rng, 0, 5, size)
    m.block(numbers(rng, -2, 9, size) @ x, _rows(rng, x, point))
    return _usage(rng, x, point, width)


def nonlinear_integer(m, rng, width):
    return integer(m, rng, width, pick(rng, [_squares, _cones]), most=2)


def knapsack(m, rng, width):
    size = int(rng.integers(3, 7))
    x, point, weights = (
        m.variable(size, 0, 1, integer=True),
        numbers(rng, 0, 1, size),
        numbers(rng, 1, 9, size),
    )
    capacity = data(m, rng, weights @ point + numbers(rng, 0, 5, 1), 0.01)
    m.block(-numbers(rng, 1, 9, size) @ x, [weights @ x <= capacity])
    return _usage(rng, x, point, width)


def generator(m, rng, width):
    """Output behind a switch in each period, perhaps with ramps or the cost of starting."""
    least, most = numbers(rng, 0, 3), numbers(rng, 4, 9)
    on, output = m.variable(width, 0, 1, integer=True), m.variable(width, 0)
    cost = numbers(rng, 0, 12) * cp.sum(on) + numbers(rng, -2, 6, width) @ output
    rules = [output <= most * on, output >= least * on]
    if width > 1 and rng.random() < 0.4:
        rules.append(cp.abs(cp.diff(output)) <= numbers(rng, 1, 4))
    if width > 1 and rng.random() < 0.4:
        cost = cost + numbers(rng, 1, 9) * cp.sum(cp.pos(cp.diff(on)))
    m.block(cost, rules)
    return Usage(output, np.full(width, pick(rng, [0, least, most])))


def lot_sizing(m, rng, width):
    demand = numbers(rng, 0, 5, width)
    setup, made, stock = m.variable(width, 0, 1, integer=True), m.variable(width, 0), m.variable(width, 0)
    balance = stock - np.eye(width, k=-1) @ stock == made - demand
    cost = numbers(rng, 2, 15, width) @ setup + numbers(rng, 0, 3, width) @ made + cp.sum(stock)
    m.block(cost, [balance, made <= pick(rng, [demand.sum(), 6, 1000]) * setup])
    return Usage(made, demand)


def oracle(m, rng, width):
    points = np.unique(numbers(rng, 0, 4, (rng.integers(1, 6), width)), axis=0)
    return Usage(m.oracle(points, numbers(rng, -5, 15, len(points))), pick(rng, points))


def several(m, families, count, width, **options):
    """`count` blocks, each of one of `families`."""
    usages = [pick(m.rng, families)(m, m.rng, width, **options) for _ in range(count)]
    return sum(usages[1:], usages[0])


def couple(m, usage, equal=0.25, miss=0.15):
    """Rows on `usage`. They are equalities with probability `equal`, and moved far with probability `miss`."""
    rng, (used, known) = m.rng, usage
    room = numbers(rng, 0, 3, len(known)) - (rng.random() < miss) * numbers(rng, 0, 40, len(known))
    draw, known = rng.random(), data(m, rng, known, 0.1)
    if draw < equal:
        m.couple(used == known + np.minimum(room, 0))
    else:
        m.couple(used <= known + room if draw < 0.5 + equal / 2 else used >= known - room)


def convex_loss(rng, size, smooth=True):
    """A random convex function of a vector of this size; without `smooth`, a piecewise-linear one."""
    over, under = numbers(rng, 1, 9, size), numbers(rng, 0, 4, size)
    losses = [
        lambda z: over @ cp.pos(z) + under @ cp.neg(z),
        lambda z: over[0] * cp.norm1(z),
        lambda z: over[0] * cp.norm_inf(z),
        lambda z: over[0] * cp.pos(cp.sum(z)) + cp.max(z),
        lambda z: 0.25 * over @ cp.square(z),
        lambda z: over[0] * cp.norm(z),
        lambda z: cp.sum(cp.huber(z, 2)),
    ]
    return pick(rng, losses if smooth else losses[:4])


def affine_pieces(rng, usage, size):
    """A random sum of maxima of pieces that are affine in the data, whose coefficients they may move too."""
    used, known = usage

    def piece():
        weights, slopes = numbers(rng, -3, 3, len(known)), numbers(rng, -2, 2, size)
        mixed = 0.25 * numbers(rng, -1, 1, (size, len(known))) * (rng.random() < 0.5)
        if not mixed.any():
            return lambda d: weights @ (used - known) + slopes @ d
        return lambda d: weights @ (used - known) + slopes @ d + d @ (mixed @ (used - known))

    groups = [[piece() for _ in range(pick(rng, [1, 2, 2]))] for _ in range(pick(rng, [1, 1, 2]))]
    return lambda d: [[each(d) for each in group] for group in groups]
