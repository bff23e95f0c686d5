"""Stages that observe an affine function of uncertain data, such as `mean + loadings @ factors`.

Such a stage is compiled as if it observed the entries that the function reads. That is right if the function
determines those entries, given what is known already. It is also right for exact policies if nothing from
that stage on depends on what the function leaves open. Anything else is refused.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space

from ..._errors import ModelError
from ..._program import Array, Mask
from ..._program.arrays import row_maxima
from ..._sets import geometry
from ..canonical import affine_map, canonicalize
from ..declarations import Declaration, StageSpec
from ..mentions import unsliced
from ..tree import kind_of, show
from .observe import observed_entries, observed_items


def check_functions(later: Sequence[StageSpec]) -> None:
    """Refuse a stage that would act on more than it observes."""
    known: dict[Any, Mask] = {}
    for position, stage in enumerate(later):
        observed = dict(observed_entries(stage.observes))
        for uncertain in observed:
            known.setdefault(uncertain, np.zeros(uncertain.size, bool))
        items = observed_items(stage.observes)
        functions = [item for item in items if kind_of(unsliced(item)) != "uncertain"]
        hidden = _hidden_change(items, {u: known[u] for u in observed}, observed) if functions else None
        if hidden is not None:
            _check_unused(later[position:], hidden, functions[0])
        for uncertain, entries in observed.items():
            known[uncertain][entries] = True


def _hidden_change(
    items: Sequence[Any], known: Mapping[Any, Mask], observed: Mapping[Any, Any]
) -> dict[Any, Array] | None:
    """A generic change of the data that alters neither `items` nor what is `known`.

    None if `items` determine all the `observed` entries.
    """
    starts = dict(zip(known, np.cumsum([0] + [uncertain.size for uncertain in known]).tolist()))
    unknown = ~np.concatenate(list(known.values()))
    read = np.concatenate([starts[uncertain] + entries for uncertain, entries in observed.items()])
    read, blocks = read[unknown[read]], []
    for item in items:
        form = affine_map(item)
        slopes = form.template.rows
        where = np.concatenate([starts[uncertain] + np.arange(uncertain.size) for uncertain in form.data])
        entries = slopes.value, (slopes.row, where[slopes.datum])
        blocks.append(sp.csr_array(entries, shape=(item.size, len(unknown)))[:, read])
    matrix = sp.vstack(blocks, format="csr")
    if (np.diff(matrix.indptr) <= 1).all() and len(np.unique(matrix.indices)) == len(read):
        return None
    sizes = row_maxima(matrix, abs(matrix.data))
    basis = null_space(matrix.toarray() / np.where(sizes > 0, sizes, 1.0)[:, None])
    if not basis.size:
        return None
    rng = np.random.default_rng(0)
    change = rng.normal(size=len(unknown)) * unknown
    change[read] = basis @ rng.normal(size=basis.shape[1])
    return {uncertain: change[start : start + uncertain.size] for uncertain, start in starts.items()}


def _check_unused(stages: Sequence[StageSpec], change: dict[Any, Array], function: Any) -> None:
    reasons = [f"{stage.name} has an affine policy" for stage in stages if stage.policy != "exact"]
    for stage in stages[1:]:
        reasons += [f"{stage.name} observes more" for u, _ in observed_entries(stage.observes) if u in change]
    for stage in stages:
        reasons += [f"{each.label} uses more" for each in stage.declarations if _depends(each, change)]
    if reasons:
        names = " and ".join(uncertain.name() for uncertain in change)
        raise ModelError(
            f"{stages[0].name.capitalize()} observes {show(function)}, which reveals only part of {names}, and "
            f"{reasons[0]}. Observe {names} directly, or make the observed quantity an Uncertain of its own."
        )


def _depends(declaration: Declaration, change: Mapping[Any, Array]) -> bool:
    """Whether the declaration's numbers differ between a member of the sets and that member changed."""
    if not any(uncertain in change for uncertain in declaration.uncertains):
        return False
    form = canonicalize(declaration.cost, declaration.constraints, foreign=declaration.variables, derive=True)
    before = {uncertain: geometry(uncertain.set).member for uncertain in declaration.uncertains}
    step = 1e-3 * max(abs(member).max() for u, member in before.items() if u in change) or 1e-3
    after = {u: member + step * change.get(u, 0.0) for u, member in before.items()}
    try:
        shift = form.data_vector(after) - form.data_vector(before)
    except ModelError:  # the change leaves the domain of a function of the data
        return True
    for slopes in (form.template.cost, form.template.rows, form.template.cone_rows):
        terms = slopes.value * shift[slopes.datum]
        places = np.unique(slopes.row * (form.problem.size + 1) + slopes.column, return_inverse=True)[1]
        if (abs(np.bincount(places, terms)) > 1e-7 * step * np.bincount(places, abs(slopes.value))).any():
            return True
    return False
