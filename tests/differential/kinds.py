"""The kinds of random model. To add one, write a function of a writer (see writers.py) under `@kind`."""

import cvxpy as cp
import numpy as np

from tests.differential import parts, regions, risks, structured
from tests.differential.parts import Usage, couple, numbers, pick, several

KINDS = {}
TURNS = []  # each kind's name, as often as it is drawn in one round
INTEGER = [parts.integer, parts.knapsack, parts.generator, parts.lot_sizing]


def kind(declare, turns=4):
    KINDS[declare.__name__] = declare
    TURNS.extend([declare.__name__] * turns)
    return declare


def rare_kind(declare):
    """A kind that is slow or varies little is drawn a quarter as often."""
    return kind(declare, turns=1)


def _few(m, families, most=4, **options):
    """Up to `most` blocks, on up to three couplings."""
    return several(m, families, m.rng.integers(1, most + 1), int(m.rng.integers(1, 4)), **options)


@kind
def linear(m):
    couple(m, _few(m, [parts.linear], loose=0.2))


@kind
def quadratic(m):
    couple(m, _few(m, [parts.linear, parts.quadratic, parts.quadratic], loose=0.2))


@kind
def conic(m):
    usage = _few(m, [parts.conic, parts.conic, parts.quadratic], most=3)
    if m.rng.random() < 0.3:
        m.couple(cp.norm(usage.expression - usage.known + numbers(m.rng, -4, 4)) <= m.rng.uniform(1, 8))
    else:
        couple(m, usage)


@kind
def integer(m):
    usage = _few(m, INTEGER)
    if m.rng.random() < 0.4:
        usage += parts.linear(m, m.rng, len(usage.known), loose=0.3)
    couple(m, usage)


@kind
def nonlinear_integer(m):
    usage = _few(m, [parts.nonlinear_integer], most=2)
    couple(m, usage + several(m, [parts.quadratic, parts.conic], 1, len(usage.known)), equal=0.1)


@rare_kind
def unbounded_integers(m):
    couple(m, _few(m, [parts.unbounded_integer, parts.unbounded_integer, parts.linear], most=2), equal=0.1)


@kind
def uncoupled(m):
    _few(m, [parts.linear, parts.quadratic, parts.conic, parts.oracle, *INTEGER], most=2)


@rare_kind
def rounding_noise(m):
    """A chain of equalities whose sides should be zero, and are what 0.1 + 0.2 - 0.3 leaves."""
    rng, x, bounded = m.rng, m.variable(3), m.variable(1, -1, 1)
    chain = cp.hstack([bounded, x[:2]]) - cp.multiply(numbers(rng, 1, 3, 3), x) == 0.1 + 0.2 - 0.3
    limit = pick(rng, [cp.norm, cp.norm1, cp.sum_squares])(x[rng.integers(3) :]) <= rng.uniform(0.2, 3)
    m.block(numbers(rng, -9, 9, 3) @ x, [chain, limit])


@kind
def subset_sum(m):
    """Its relaxation is feasible, and about half of the time it is not."""
    rng, x = m.rng, m.variable(7, 0, 1, integer=True)
    weights = numbers(rng, 3, 40, 7)
    cost, total = numbers(rng, 1, 9, 7) @ x, weights @ x == numbers(rng, 10, weights.sum())
    if rng.random() < 0.5:
        m.block(cost, [total])
    else:
        m.blocks(cost)
        m.couple(total)


@kind
def many_blocks(m):
    """Enough of them that the default decomposes."""
    families = pick(m.rng, [INTEGER, [parts.generator], [parts.knapsack], [*INTEGER, parts.linear]])
    couple(m, several(m, families, m.rng.integers(16, 28), int(m.rng.integers(2, 5))), equal=0)


@kind
def kernels(m):
    """Blocks of one structure, which are always priced, and a market that makes up for them."""
    rng, width = m.rng, int(m.rng.integers(3, 7))
    used, known = several(m, [pick(rng, structured.ALL)], rng.integers(2, 6), width)
    if rng.random() < 0.5:
        bought = m.variable(width, 0)
        m.block(numbers(rng, 2, 12, width) @ bought)
        used = used + pick(rng, [1, -1]) * bought
    couple(m, Usage(used, known), equal=0.05, miss=0.05)


@kind
def vectorised_blocks(m):
    """Agents take tasks within their capacities. One declaration holds all the agents."""
    rng, (agents, tasks) = m.rng, pick(m.rng, [(3, 4), (4, 6), (14, 8)])
    x = m.variable(agents * tasks, 0, 1, integer=rng.random() < 0.8)
    taken, weights = cp.reshape(x, (agents, tasks), order="C"), numbers(rng, 2, 9, (agents, tasks))
    room = cp.sum(cp.multiply(weights, taken), axis=1) <= numbers(rng, 4, 12, agents)
    m.blocks(numbers(rng, 1, 20, x.size) @ x, [room])
    m.couple(cp.sum(taken, axis=0) == 1)


@kind
def identical_blocks(m):
    rng, usages = m.rng, []
    width = int(rng.integers(1, 4))
    for _ in range(rng.integers(1, 3)):
        family, seed = pick(rng, [*INTEGER, parts.linear]), rng.integers(2**32)
        usages += [family(m, np.random.default_rng(seed), width) for _ in range(pick(rng, [2, 3, 5, 14]))]
    couple(m, sum(usages[1:], usages[0]), equal=0.1)


@kind
def copies(m):
    """Identical blocks that are declared once."""
    rng, usage = m.rng, _few(m, [parts.linear, parts.integer], most=1)
    family, seed, count = pick(rng, [*INTEGER, parts.quadratic]), rng.integers(2**32), pick(rng, [1, 2, 3, 4])
    known = []

    def declare(writer):
        own = family(writer, np.random.default_rng(seed), len(usage.known))
        known.append(own.known)
        return own.expression

    couple(m, usage + Usage(m.copies(count, declare), count * known[0]), equal=0.1)


@kind
def oracles(m):
    usage = _few(m, [parts.oracle])
    if m.rng.random() < 0.6:
        usage += several(m, [parts.linear, parts.integer], 1, len(usage.known))
    if m.rng.random() < 0.1:
        usage += parts.linear(m, m.rng, len(usage.known), loose=1)
    couple(m, usage)


@kind
def penalties(m):
    """Also with a variable that no block owns."""
    rng, convex = m.rng, m.rng.random() < 0.6
    used, known = usage = _few(m, [parts.linear, parts.quadratic] if convex else INTEGER)
    if rng.random() < 0.3:
        bought = m.variable(len(known), 0, 4)
        m.penalize(numbers(rng, 1, 5, len(known)) @ bought)
        used = used + bought
    m.penalize(parts.convex_loss(rng, len(known), convex)(used - known - numbers(rng, -4, 4, len(known))))
    if rng.random() < 0.4:
        couple(m, usage)


def _robust_loss(m, usage, convex):
    """The worst case of a random loss over a random set. With `convex`, it may need cones."""
    rng, (used, known) = m.rng, usage
    if rng.random() < 0.5:
        loss, region = (
            parts.convex_loss(rng, len(known), convex),
            pick(rng, regions.POLYTOPES)(rng, len(known)),
        )
        return m.worst(region, lambda d: [[loss(d + known - used)]])
    size = int(rng.integers(1, 4))
    region = pick(rng, regions.ALL if convex else regions.LINEAR)(rng, size)
    return m.worst(region, parts.affine_pieces(rng, usage, size))


def _first_stage(m, integers=0.4):
    """A few blocks, and whether they are all convex."""
    convex = m.rng.random() >= integers
    usage = _few(m, [parts.linear, parts.linear, parts.quadratic] if convex else INTEGER, most=3)
    if m.rng.random() < 0.3:
        couple(m, usage, equal=0.1, miss=0.05)
    return usage, convex


@kind
def robust_cost(m):
    m.penalize(_robust_loss(m, *_first_stage(m)))


@kind
def robust_row(m):
    m.couple(_robust_loss(m, *_first_stage(m)) <= m.rng.uniform(2, 45))


@kind
def robust_blocks(m):
    """Each block has an uncertain cost or an uncertain row of its own."""
    rng, usages = m.rng, []
    for _ in range(rng.integers(1, 4)):
        x, point = m.variable(2, pick(rng, [0, -2]), 6), numbers(rng, 0, 4, 2)
        cost, loss = numbers(rng, -5, 5, 2) @ x, _robust_loss(m, Usage(x, point), convex=True)
        m.block(*((cost + loss, []) if rng.random() < 0.5 else (cost, [loss <= rng.uniform(5, 45)])))
        usages.append(Usage(x, point))
    couple(m, sum(usages[1:], usages[0]))


@rare_kind
def robust_fleet(m):
    """Enough blocks to be decomposed, under the worst case of their imbalance."""
    m.penalize(_robust_loss(m, several(m, [parts.generator], m.rng.integers(34, 40), 3), convex=False))


def _respond(m, earlier, data, *, integers=False, varying=False, smooth=False, loose=0.0, mixed=0.25):
    """A later stage's blocks, which make up for the data and the `earlier` stages. Returns their usage.

    With `varying` the data also enter the stage's own costs and coefficients. With probability `mixed` they
    multiply the earlier decisions. Most stages can buy their way out of any shortfall, and the others have
    incomplete recourse.
    """
    rng, width = m.rng, len(earlier.known)
    size, upper = int(rng.integers(1, 4)), pick(rng, [1, 3, 6])
    y = m.variable(size, 0, np.inf if rng.random() < loose else upper, integer=integers)
    matrix, point = numbers(rng, -1, 4, (width, size)), numbers(rng, 0, upper, size)
    cost, made = numbers(rng, -2, 9, size) @ y, matrix @ y
    if varying and rng.random() < 0.4:
        cost = cost + data @ (numbers(rng, -1, 1, (width, size)) @ y)
    if varying and rng.random() < 0.3:
        made = made + cp.multiply(0.25 * data, made)
    if smooth:
        cost = cost + pick(rng, [cp.sum_squares, cp.norm])(y - 1)
    stock = earlier.expression - earlier.known
    if rng.random() < mixed:
        stock = stock + cp.multiply(0.25 * data, stock)
    balance = made + stock - pick(rng, [1, 2.5]) * data - parts.data(m, rng, matrix @ point)
    if rng.random() < 0.7:
        short = m.variable(width, 0)
        m.block(cost)
        m.block(numbers(rng, 8, 25, width) @ short)
        if rng.random() < 0.3:
            spare = m.variable(width, 0)
            m.block(numbers(rng, 0, 3, width) @ spare)
            m.couple(balance + short - spare == 0)
        else:
            m.couple(balance + short >= 0)
    else:
        m.block(cost, [balance >= -numbers(rng, 0, 8, width)])
    return Usage(matrix @ y, matrix @ point)


@kind
def scenarios(m):
    rng, (usage, convex) = m.rng, _first_stage(m)
    region = regions.scenarios(rng, len(usage.known), pick(rng, [None, None, None, 12]))
    options = {"varying": True, "smooth": convex and rng.random() < 0.3, "loose": 0.2}
    m.recourse(region, pick(rng, risks.ALL)(rng), lambda stage, d: _respond(stage, usage, d, **options))


@kind
def ambiguous_recourse(m):
    """The risk reads the scenarios' values, or has a weight of its own for each."""
    rng, usage = m.rng, _few(m, [parts.linear, parts.knapsack, *INTEGER], most=2)
    region, integers = regions.scenarios(rng, len(usage.known)), rng.random() < 0.3
    risk = pick(rng, risks.ON_POINTS)(rng, region.points)
    m.recourse(region, risk, lambda stage, d: _respond(stage, usage, d, integers=integers, varying=True))


@kind
def integer_recourse(m):
    rng, usage = m.rng, _few(m, [parts.linear, parts.knapsack, *INTEGER], most=2)
    region, risk = regions.scenarios(rng, len(usage.known)), pick(rng, risks.ALL)(rng)
    m.recourse(region, risk, lambda stage, d: _respond(stage, usage, d, integers=True, varying=True))


@rare_kind
def recourse_blocks(m):
    """The later stage has a fleet or oracles, or uncertainty that it does not observe."""
    rng, usage = m.rng, _few(m, [parts.knapsack], most=2)
    width = len(usage.known)

    def later(stage, d):
        used, known = own = several(stage, [parts.generator, parts.oracle, parts.linear], 2, width)
        stage.penalize(9 * cp.sum(cp.pos(d + known + usage.known - used - usage.expression)))
        if stage.rng.random() < 0.3:
            stage.penalize(_robust_loss(stage, own, convex=False))

    m.recourse(regions.scenarios(rng, width, rng.integers(1, 4)), pick(rng, risks.ALL)(rng), later)


@kind
def scenario_tree(m):
    """Three or four stages, which observe independent sets or the periods of one."""
    rng, usage = m.rng, _few(m, [parts.linear, parts.linear, parts.integer], most=2)
    width, depth, integers = len(usage.known), pick(rng, [2, 2, 3]), rng.random() < 0.2
    observed = [regions.scenarios(rng, width, rng.integers(1, 6 - depth)) for _ in range(depth)]
    observed = regions.paths(rng, width, depth) if rng.random() < 0.4 else observed
    measures = [pick(rng, risks.ALL)(rng) for _ in range(depth)]

    def extend(parent, earlier, t):
        def later(stage, d):
            own = _respond(stage, earlier, d, integers=integers, varying=True)
            if t + 1 < depth:
                extend(stage, own + usage if stage.rng.random() < 0.5 else own, t + 1)

        parent.recourse(observed[t], measures[t], later)

    extend(m, usage, 0)


@kind
def long_horizon(m):
    """Three or four stages, in each of which an adversary picks from a set of its own. No tree is listed."""
    rng, usage = m.rng, several(m, [parts.linear], 1, 1)
    observed = [pick(rng, [regions.box, regions.budget])(rng, 1) for _ in range(pick(rng, [2, 3]))]
    measure = risks.worst_case(rng)

    def extend(parent, earlier, t):
        def later(stage, d):
            own = _respond(stage, earlier, d, loose=0.15, mixed=0)
            if t + 1 < len(observed):
                extend(stage, own + usage if stage.rng.random() < 0.5 else own, t + 1)

        parent.recourse(observed[t], measure, later)

    extend(m, usage, 0)


@kind
def two_stage_robust(m):
    rng, (usage, convex) = m.rng, _first_stage(m)
    integers = not convex and rng.random() < 0.3
    region = pick(rng, regions.FINITE if integers else regions.POLYTOPES)(rng, len(usage.known))
    options = {"integers": integers, "smooth": convex and rng.random() < 0.2, "loose": 0.15}
    m.recourse(region, risks.worst_case(rng), lambda stage, d: _respond(stage, usage, d, **options))


@kind
def affine_rules(m):
    """One or two stages that follow rules, at the worst case or on average."""
    rng, (usage, _) = m.rng, _first_stage(m, integers=0.25)
    width, average = len(usage.known), rng.random() < 0.25
    risk = (risks.expectation if average else risks.worst_case)(rng)
    first, second = (
        pick(rng, [regions.scenarios] if average else regions.POLYTOPES)(rng, width) for _ in "12"
    )

    def later(stage, d):
        own = _respond(stage, usage, d, loose=0.15)
        if len(first.points) * len(second.points) <= 16:
            stage.recourse(second, risk, lambda last, e: _respond(last, own, e, mixed=0), "affine")

    m.recourse(first, risk, later, "affine")
