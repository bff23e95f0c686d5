"""The signs that the sets prove for expressions of uncertain data, which CVXPY's own rules cannot see.

`1 + a` has no sign in CVXPY unless `a` is nonnegative. Over `-0.2 <= a <= 0.2` it is positive, and so
`(1 + a) * square(x)` is convex in x for every member of the set.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap

from ..._sets import geometry
from ..canonical import affine_map
from ..tree import CONSTANT, survey
from .rewriting import in_the_data, outermost, replaced

_ROUNDING = 1e-12  # of an entry's range: how far it may cross zero


def with_proven_signs(roots: Sequence[Any]) -> list[Any]:
    """`roots`, with a sign on each affine function of the data that keeps one over its sets.

    Only the roots that break the DCP rules change. A constraint keeps its dual variables.
    """
    found = survey(roots)
    varied = in_the_data(roots, found)

    def is_factor(node: Any) -> bool:
        return found.curvatures[id(node)] == CONSTANT and varied.is_affine(node)

    signed = []
    for root in roots:
        factors = [] if found.is_convex(root) else outermost([root], is_factor)
        wrapped = {id(factor): wrap(factor) for factor in factors if (wrap := _sign(factor))}
        signed.append(new := replaced([root], wrapped)[0])
        if hasattr(root, "dual_variables"):
            new.dual_variables = root.dual_variables
    return signed


def _sign(factor: Any) -> Any:
    """The atom that states the factor's sign, if it needs one and has one whatever the parameters are."""
    leaves = survey([factor])
    if not leaves.uncertains or leaves.parameters or factor.is_nonneg() or factor.is_nonpos():
        return None
    form = affine_map(factor, foreign=leaves.uncertains, swap=leaves.uncertains)
    lower = upper = -form.problem.row_upper
    for uncertain in leaves.uncertains:
        slopes, region = form.problem.matrix[:, form.columns(uncertain)], geometry(uncertain.set)
        lower, upper = lower - region.heights(-slopes), upper + region.heights(slopes)
    slack = _ROUNDING * (upper - lower)
    return nonneg_wrap if np.all(lower >= -slack) else nonpos_wrap if np.all(upper <= slack) else None
