"""Choosing the algorithms that solve a program. No other module makes that choice."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from .._errors import ModelError
from .._program import Options, Program, TermSummary
from .plan import Plan, Route, Step
from .structure import Structure
from .thresholds import THRESHOLDS

_ASKED = "route= asks for it"
_STAGEWISE = "dual-dynamic-programming"


def make_plan(structure: Structure, options: Options, algorithms: Sequence[Route]) -> Plan:
    """`algorithms` come in the order in which one may hand over to the next."""
    program = structure.program
    obstacles = {each.name: each.obstacle(structure) for each in algorithms}
    if structure.terms and structure.terms[-1].route == _STAGEWISE:
        return _stagewise_plan(structure, options, obstacles[_STAGEWISE])
    possible = [name for name, obstacle in obstacles.items() if obstacle is None]
    if "lagrangian" in possible and (demand := _demand_for_prices(program, options)):
        obstacles |= dict.fromkeys(possible[possible.index("lagrangian") + 1 :], demand)
    routes = tuple(name for name in possible if obstacles[name] is None)
    if options.route is not None and options.route not in routes:
        why = obstacles.get(options.route, "there is no such route")
        raise ModelError(
            f"route={options.route!r} does not apply: {why}. Choose from {', '.join(map(repr, routes))}."
        )

    priced, why_priced = _priced_blocks(structure, options)
    steps = [step for step in _steps(structure, options, why_priced) if step.algorithm in possible]
    if options.route is not None:
        later = possible[possible.index(options.route) + 1 :]
        steps = [Step(options.route, _ASKED), *(step for step in steps if step.algorithm in later)]
    plan = Plan(tuple(steps), routes, structure.is_small, [], {})
    prices = any(step.algorithm == "lagrangian" for step in steps)
    return _with_pricing(plan, structure, options, priced) if prices else plan


def _stagewise_plan(structure: Structure, options: Options, obstacle: str | None) -> Plan:
    """Stages without a scenario tree have one route."""
    unlisted = "the scenario tree is too large to list, or the sets are not lists of scenarios"
    if options.route not in (None, _STAGEWISE):
        raise ModelError(f"route={options.route!r} does not apply: {unlisted}. Choose from {_STAGEWISE!r}.")
    if obstacle:
        raise ModelError(f"The route {_STAGEWISE!r} does not apply: {obstacle}. Leave that option out.")
    step = Step(_STAGEWISE, _ASKED if options.route else unlisted)
    return Plan((step,), (_STAGEWISE,), structure.is_small, [], {})


def _with_pricing(plan: Plan, structure: Structure, options: Options, priced: list[int]) -> Plan:
    counts = {name: int(np.isin(blocks, priced).sum()) for name, blocks in structure.kernels.items()}
    by_solvers = set(priced) - structure.kernel_blocks
    return plan._replace(
        priced=priced,
        kernels={name: count for name, count in counts.items() if count},
        relaxed_start=bool(by_solvers & structure.nonconvex_blocks) and not options.exact_start,
        first_method=None
        if by_solvers or options.method or options.recovery
        else _first_method(structure, len(priced)),
    )


def _first_method(structure: Structure, blocks: int) -> str | None:
    """A method whose steps are cheaper than the bundle's, for blocks that kernels solve."""
    if structure.terms:
        return None
    smooth = blocks >= max(THRESHOLDS.smooth_blocks_per_price * structure.prices, THRESHOLDS.skipping_blocks)
    if (
        not structure.integers
        and (smooth or structure.has_curved_blocks)
        and structure.couplings <= THRESHOLDS.few_couplings
    ):
        return "quasi-Newton"
    # The bundle method needs about as many columns as there are prices, and a sweep brings one for each block.
    least = max(
        THRESHOLDS.prices_per_block * blocks,
        THRESHOLDS.dense_prices if structure.integers else THRESHOLDS.few_couplings,
    )
    if structure.has_unit_couplings:  # it needs many more, since its master is degenerate
        least = max(THRESHOLDS.subgradient_prices, blocks // 4)
    many = structure.couplings >= least
    entries = structure.program.shared.matrix.indices
    sparse = len(entries) <= THRESHOLDS.subgradient_rows_per_column * len(np.unique(entries))
    return "subgradient" if many and sparse else None


def _demand_for_prices(program: Program, options: Options) -> str | None:
    """What the user has asked for that only Lagrangian decomposition can do."""
    if options.method is not None:
        return "method= names a way of finding prices for the blocks"
    return "a block names its own solver" if program.block_arrays.solvers.astype(bool).any() else None


def _priced_blocks(structure: Structure, options: Options) -> tuple[list[int], str | None]:
    """The blocks that answer prices, and why Lagrangian decomposition runs; None if it does not."""
    program, nonconvex = structure.program, structure.nonconvex_blocks
    everything = list(range(len(program.blocks)))
    required = set(np.flatnonzero(structure.external | structure.solvers.astype(bool)).tolist())
    linear = _large_linear_blocks(structure)
    reason = _demand_for_prices(program, options) or structure.needs_prices
    if options.method is not None or options.route == "lagrangian":
        return everything, (reason or _ASKED) if everything else None
    if options.recovery and nonconvex:
        reason = reason or "recovery= names a heuristic that works on priced blocks"
    if reason is None and _kernels_pay(structure):
        return sorted(structure.kernel_blocks - _loose_blocks(structure)), "pricing kernels solve the blocks"
    if reason is None and _integer_blocks_pay(structure):
        reason = "there are many integer blocks and few couplings"
    if reason is None and len(linear) > 1:
        return sorted(linear), "there are many large linear blocks and few couplings"
    return sorted(required | nonconvex | linear), reason


def _kernels_pay(structure: Structure) -> bool:
    least = THRESHOLDS.small_columns if structure.nonconvex_blocks else THRESHOLDS.kernel_convex_columns
    if (
        structure.columns <= least
        or structure.terms
        or not structure.nonconvex_blocks <= structure.kernel_blocks
    ):
        return False
    priced = list(structure.kernel_blocks - _loose_blocks(structure))
    columns = np.diff(structure.program.starts)[priced].sum()
    few = structure.couplings <= min(THRESHOLDS.kernel_couplings, columns / THRESHOLDS.columns_per_aggregate)
    return len(priced) > 1 and 2 * columns > structure.columns and few


def _loose_blocks(structure: Structure) -> set[int]:
    """Linear blocks that are only unbounded columns, such as slacks. In the master they bound the prices exactly."""
    stack = structure.stack
    unbounded = stack.any(~np.isfinite(stack.whole.upper - stack.whole.lower))
    loose = structure.linear & (np.diff(stack.rows) == 0) & unbounded
    return set(np.flatnonzero(loose).tolist()) - structure.nonconvex_blocks


def _integer_blocks_pay(structure: Structure) -> bool:
    size = structure.integers if structure.terms else structure.columns
    tangled = structure.prices > THRESHOLDS.many_couplings and structure.columns <= THRESHOLDS.medium_columns
    tangled |= any(
        THRESHOLDS.columns_per_aggregate * t.aggregates > structure.columns for t in structure.terms
    )
    return len(structure.nonconvex_blocks) > 1 and size > THRESHOLDS.small_columns and not tangled


def _large_linear_blocks(structure: Structure) -> set[int]:
    few = structure.couplings <= THRESHOLDS.few_couplings
    if structure.columns <= (THRESHOLDS.medium_columns if few else THRESHOLDS.huge_columns):
        return set()
    stack = structure.stack
    large = np.diff(stack.columns) > THRESHOLDS.tiny_block_columns
    return set(np.flatnonzero(large & structure.linear & ~stack.any(stack.whole.integer)).tolist())


def _steps(structure: Structure, options: Options, why_priced: str | None) -> Iterator[Step]:
    """The algorithms that are worth running, in order. The caller leaves out those that cannot."""
    if structure.terms and not options.relax:
        yield from _early_bounds(structure, structure.terms[-1])
    if why_priced:
        asked = options.recovery or _demand_for_prices(structure.program, options) or structure.needs_prices
        yield Step("lagrangian", why_priced, not asked and (structure.is_small or not structure.integers))
        if options.relax and options.method is not None:
            return  # the bound is to be the named method's own
    if structure.terms and (cuts := _cuts(structure)):
        yield cuts
    elif not why_priced:
        size = "its worst cases and later stages are small" if structure.terms else "pricing would be slower"
        yield Step("monolith", f"one solver call is fastest, since {size}")
        return
    yield Step("monolith", "one solver call closes what is left of the gap")


def _early_bounds(structure: Structure, term: TermSummary) -> Iterator[Step]:
    """Relaxations of a stochastic integer program, which often meet the gap before any cut is needed."""
    if term.priced:
        yield Step("stage-relaxation", "each scenario has many integer blocks, so cuts are dear")
    if term.aggregates > THRESHOLDS.wide_aggregates and (term.integers or structure.integers):
        yield Step(
            "separable-relaxation", "cuts on so many links are weak, unless the stage is cut into parts"
        )
        yield Step("sequential-approximation", "cuts on so many links are weak")
    large = term.integers > THRESHOLDS.dual_decomposition_integers or term.entries == math.inf
    if large and not (term.priced or term.binary):
        yield Step("dual-decomposition", "cuts on general links cannot bound integer recourse")


def _cuts(structure: Structure) -> Step | None:
    """The step that refines the terms by cuts, unless their exact models are the better choice."""
    terms, entries = structure.terms, structure.term_entries
    route = terms[-1].route
    if entries == math.inf:
        return Step(route, "a worst case or a later stage is too large to write out")
    if any(term.chosen_cuts for term in terms):
        return Step(route, "cuts= asks for it")
    wide = [term.aggregates > THRESHOLDS.wide_aggregates for term in terms]
    for term, is_wide in zip(terms, wide):
        closes = (term.binary and not is_wide) or term.worst_case or term.priced
        if closes and term.integers > THRESHOLDS.few_recourse_integers:
            return Step(route, "the extensive form has too many integers")
    # A wide term needs about five dense cuts for each of its aggregates.
    cut_entries = sum(5 * term.aggregates**2 for term, is_wide in zip(terms, wide) if is_wide)
    cannot_close = not structure.integers and any(term.integers for term in terms)
    if entries <= max(THRESHOLDS.compact_entries, cut_entries) or cannot_close:
        return None
    if route == "benders" and not terms[-1].integers and entries > THRESHOLDS.benders_entries:
        return Step(route, "the extensive form is large, and its scenarios are continuous")
    return Step(route, "a few cuts often replace the large exact model", brief=True)
