"""Saying why a program is infeasible or unbounded."""

import numpy as np
import scipy.sparse as sp

from .. import _solvers as solvers
from .._program import Array, Conic, Program, Run, Stopped, elastic
from .._program.arrays import row_maxima

_PATIENCE = 10.0  # seconds that the search for a cause may take, beyond twice what the verdict took
_NAMED = 5  # rows that a message lists


def shortfalls(program: Program, misses: Array) -> str:
    """Name the coupling rows by how much they are missed."""
    rows = [row for row in np.argsort(-abs(misses), kind="stable") if misses[row]]
    listed = [f"{program.row_name(row)} short by {abs(misses[row]):.4g}" for row in rows[:_NAMED]]
    more = f", and {len(rows) - _NAMED} more" if len(rows) > _NAMED else ""
    return "The couplings cannot be met" + (f": {', '.join(listed)}{more}." if rows else ".")


def why_infeasible(program: Program, run: Run) -> str:
    if program.is_opaque:
        return "The couplings cannot be met."
    brief = run.nested()
    brief.time_limit = min(run.time_limit, 3 * run.elapsed + _PATIENCE)
    try:
        return _culprit(program, brief)
    except Stopped:
        if run.reason:
            return (
                "The model is infeasible. The run was stopped before it found out where; solve again to see."
            )
        return 'The model is infeasible, and too large to find out quickly where. Try method="proximal".'


def _culprit(program: Program, run: Run) -> str:
    """Blame a block if one is infeasible alone, else the couplings that the least violation breaks."""
    for block in program.blocks:
        run.check()
        alone = block.problem
        if (
            isinstance(alone, Conic)
            and solvers.solve(alone.costless(), run, nodes=1000).status == "infeasible"
        ):
            return f"Block {block.name!r} has no feasible point."
    whole, couplings = program.monolith, program.shared.matrix.shape[0]
    sizes = row_maxima(program.shared.matrix, abs(program.shared.matrix.data))
    slack = sp.eye_array(whole.matrix.shape[0], couplings) @ sp.diags_array(np.where(sizes > 0, sizes, 1.0))
    found = solvers.solve(elastic(whole.costless(), slack), run, gap=0.01, nodes=1000)
    if found.x is None:
        run.check()
        return "The couplings cannot be met."
    misses = np.subtract(*np.split(found.x[whole.size :], 2))
    if (abs(misses) > 1e-7).any():
        return shortfalls(program, (slack @ np.where(abs(misses) > 1e-7, misses, 0))[:couplings])
    if program.terms:
        return f"No solution of the blocks and couplings is feasible for {', '.join(t.name for t in program.terms)}."
    return "The couplings cannot be met."


def why_unbounded(program: Program, ray: Array) -> str:
    """Name the column that gains the most along a ray of the program's x."""
    if not ray.any():
        return "A later stage or a worst case improves without limit."
    gains = program.monolith.cost * ray
    column = int(np.argmin(gains) if gains.any() else np.argmax(abs(ray)))
    if column >= program.starts[-1] and abs(ray[: program.starts[-1]]).max(initial=0) > 1e-6:
        column = int(np.argmax(abs(ray[: program.starts[-1]])))
    block = int(np.searchsorted(program.starts, column, side="right")) - 1
    owner = f"block {program.blocks[block].name!r}" if block < len(program.blocks) else "the master"
    moves = "grows" if ray[column] > 0 else "falls"
    return f"The objective improves without limit as {program.column_name(column)} of {owner} {moves}."
