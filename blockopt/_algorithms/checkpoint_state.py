"""What a solver has learnt, as the plain arrays of a checkpoint, and the way back.

Saved bounds and cuts are believed only where the model's fingerprint vouches for them. Where code of the
user's may have changed, the bound is proven anew from the saved prices. The solution is always checked anew.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._pricing import Lagrangian, Query
from .._program import Array, External, Run, Term
from .._program.digest import outline
from .._stochastic import recourse_of
from .algorithm import Context
from .checkpoint import Checkpoint, State
from .first_stage import try_first_stage


@contextmanager
def checkpointed(context: Context) -> Iterator[None]:
    """Resume from this program's part of the checkpoint, if there is one, and keep that part up to date."""
    if (checkpoint := context.options.checkpoint) is None:
        yield
        return
    with context.run.phase("checkpoint"):
        part = outline(context.program) + (" relaxed" if context.options.relax else "")
        if (saved := checkpoint.saved(part)) is not None:
            restore(saved, context, checkpoint)
        if (
            recourse_of(context.program)
            and not context.options.relax
            and (saved := checkpoint.saved("stages"))
        ):
            _restore_stages(saved, context, checkpoint)
    with checkpoint.keeping(part, lambda: snapshot(context), context.run):
        yield


def _restore_stages(state: State, context: Context, checkpoint: Checkpoint) -> None:
    """Release 0.1 kept the bound and the solution from a stochastic program's relaxations in a part of their own."""
    with checkpoint.reading():
        bound, value = float(state["bound"]), float(state["value"])
        x = _vector(state["x"], context.program.shared.size)
    if checkpoint.covers_terms:
        context.incumbent.prove(bound, "checkpoint")
    if value < context.incumbent.value:
        try_first_stage(context, x, "checkpoint")


def snapshot(context: Context) -> Callable[[], State]:
    """References to the state as it is now. The function that packs them may run later, on any thread."""
    decomposition, pool, incumbent = context.decomposition, context.lagrangian.pool, context.incumbent
    points, kinds, flags = list(pool.points), pool.kind, {"whole": pool.integral, "ray": pool.ray}
    center, steps = context.position()
    costs, sample = pool.cost, context.lagrangian.sample
    state: State = {
        "cuts": [term.cuts() for term in decomposition.program.terms],
        "bound": {"value": incumbent.bound, "source": incumbent.bound_source, "duals": incumbent.duals},
        "solution": {
            "x": incumbent.x,
            "source": incumbent.value_source,
            "opaque_cost": incumbent.opaque_cost,
        },
    }

    def pack() -> State:
        blocks = np.array([members[0] for members in decomposition.identical], int)
        columns = {"points": _packed(points), "blocks": blocks[kinds], "costs": costs, **flags}
        prices = {"blocks": np.array(decomposition.priced, int), "center": center, "steps": steps}
        answers = sample and dict(zip(("blocks", "prices", "bounds", "values"), (blocks, *sample)))
        return state | {"columns": columns, "prices": prices, "answers": answers}

    return pack


def restore(state: State, context: Context, checkpoint: Checkpoint) -> None:
    """Take `state` into `context`. The prices count only if the same blocks are priced."""
    incumbent, program = context.incumbent, context.decomposition.program
    with checkpoint.reading():
        columns, prices = _columns(state["columns"], context.lagrangian), state["prices"]
        alike = prices["blocks"].tolist() == context.decomposition.priced
        rows = len(context.decomposition.lower)
        center, steps = (_vector(prices[name], rows) if alike else None for name in ("center", "steps"))
        bound, prover, duals = (state["bound"][name] for name in ("value", "source", "duals"))
        x, finder, opaque_cost = (state["solution"][name] for name in ("x", "source", "opaque_cost"))
        x, answers = _vector(x, program.shared.size), state["answers"] if alike else None
        if checkpoint.covers_terms:
            restore_cuts(program.terms, state["cuts"])
    if center is not None:
        context.center, context.metric = center, steps
    if program.is_opaque:
        if answers is None:  # nothing shows that the oracles are those that gave the columns
            return
        _question(context.lagrangian, answers, checkpoint, context.run)
    elif checkpoint.covers_terms:
        incumbent.prove(bound, prover, None if duals[0] is None else tuple(duals))
    context.lagrangian.pool.add(columns)
    if x is None or np.array_equal(x, incumbent.x):
        return
    if (term := recourse_of(program)) and term.priced and not (program.is_opaque or incumbent.relax):
        try_first_stage(context, x, finder)  # cuts on such a stage are dear, and may not be needed
    else:
        incumbent.offer(x, finder, opaque_cost)


def restore_cuts(terms: Sequence[Term], saved: list[dict[str, Array]]) -> None:
    for term, cuts in zip(terms, saved, strict=True):
        if not all(np.array_equal(held, cuts.get(name, held)) for name, held in term.cuts().items()):
            term.restore(cuts)


def _question(lagrangian: Lagrangian, answers: State, checkpoint: Checkpoint, run: Run) -> None:
    """Put saved prices to the users' oracles again. The minimum that each brackets now must be the saved one."""
    program, prices = lagrangian.decomposition.program, answers["prices"]
    blocks = [program.blocks[index] for index in answers["blocks"]]
    asked = np.flatnonzero([isinstance(block.problem, External) for block in blocks])
    now, pool = lagrangian.sweep(lagrangian.root, Query(prices), run, asked), lagrangian.pool
    noise = 1e-7 * np.append(abs(pool.cost) + abs(pool.usage) @ abs(prices), 0.0)[now.columns]
    apart = (now.bounds > answers["values"][asked] + noise) | (now.values < answers["bounds"][asked] - noise)
    if apart.any():
        name = blocks[asked[apart][0]].name
        raise checkpoint.foreign(f"the oracle of block {name!r} now answers the same prices differently")
    lagrangian.sample = prices, answers["bounds"], answers["values"]


def _vector(saved: Any, size: int) -> Array | None:
    return None if saved is None else saved.reshape(size).copy()


def _packed(points: list[Array]) -> State:
    """Points end to end. Most entries are zeros and ones, which take a bit each."""
    flat = np.concatenate([np.zeros(0), *points])
    ones, others = flat == 1, (flat != 0) & (flat != 1)
    marks = np.packbits(np.array([ones, others]), axis=1)
    return {"marks": np.pad(marks.ravel(), (0, -marks.size % 8)).view("<i8"), "others": flat[others]}


def _columns(saved: State, lagrangian: Lagrangian) -> list[tuple[int, Array, float, bool, bool]]:
    """The entries for the pool, of the blocks that are priced now."""
    decomposition, points = lagrangian.decomposition, saved["points"]
    sizes = np.diff(decomposition.program.starts)[saved["blocks"]]
    size, width = int(sizes.sum()), (int(sizes.sum()) + 7) // 8
    marks = points["marks"].astype("<i8").view(np.uint8)[: 2 * width].reshape(2, width)
    ones, others = np.unpackbits(marks, axis=1, count=size).astype(bool)
    flat = ones.astype(float)
    flat[others] = points["others"]
    kinds = {block: kind for kind, members in enumerate(decomposition.identical) for block in members}
    facts = (saved[name].tolist() for name in ("blocks", "costs", "whole", "ray"))
    return [
        (kinds[block], flat[end - size : end].copy(), cost, whole, ray)
        for end, size, block, cost, whole, ray in zip(np.cumsum(sizes), sizes, *facts, strict=True)
        if block in kinds
    ]
