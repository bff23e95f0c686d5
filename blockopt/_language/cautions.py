"""The warnings of a solve, and its refusal of a big-M."""

import warnings

import numpy as np

from .._compiler.compiled import Compiled
from .._compiler.misreadings import ignored_values
from .._errors import ModelError
from .._program.arrays import row_maxima
from .._results import Result

# An integer's coefficient over the other terms of its row:
_BIG_M = 1e15  # solvers refuse to load it
_CANCELLING_BIG_M = 1e12  # in M (1 - z), the row's side has lost the digits of the other terms
_DOUBTFUL_BIG_M = 1e9  # a solver's tolerance on integrality hides those terms
_ROUNDING = 1e-6  # smaller terms are taken for rounding errors
_MOST_WARNINGS = 8  # of misreadings, at one solve


def refuse_big_m(compiled: Compiled, stalled: Result | None = None) -> None:
    """Refuse a big-M that floating point cannot hold, or a smaller one on which a solve has `stalled`."""
    complaints = [complaint for complaint in compiled.complaints if "one constraint" in complaint]
    if not complaints:
        return
    problem = compiled.program.monolith
    matrix, integer = problem.matrix, problem.integer[problem.matrix.indices]
    terms = abs(matrix.data) * problem.magnitudes[matrix.indices]
    big, others = row_maxima(matrix, terms * integer), row_maxima(matrix, terms * ~integer)
    ratios = big / np.where(others > _ROUNDING, others, np.inf)
    sides = np.nan_to_num([problem.row_lower, problem.row_upper], posinf=0, neginf=0)
    limits = np.where(abs(sides).max(axis=0) >= big / 2, _CANCELLING_BIG_M, _BIG_M)
    if (ratios >= (_DOUBTFUL_BIG_M if stalled else limits)).any():
        error = ModelError(
            f"A big-M is beyond what the solvers can hold. {' '.join(complaints[:3])} "
            "Use the smallest big-M that is valid, such as the upper bound of the variable that it switches."
        )
        error.result = stalled
        raise error


def warn_of(compiled: Compiled, stacklevel: int) -> None:
    """Warn of probable misreadings, and of badly scaled data."""
    messages = (compiled.misreadings + ignored_values(compiled.uncertains))[:_MOST_WARNINGS]
    if complaints := compiled.complaints:
        others = f" So it is in {len(complaints) - 1} more; explain() lists them." if complaints[1:] else ""
        messages.append(
            f"Badly scaled data can cost accuracy and time. {complaints[0]} "
            f"Choose units that bring these numbers closer, or a smaller big-M.{others}"
        )
    for message in messages:
        warnings.warn(message, stacklevel=stacklevel)
