"""Writing small integer links in binary digits, on which integer L-shaped cuts are exact."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from .._program import Builder, Program, selection
from .._program.arrays import ranges
from .recourse_term import first_stage, recourse_of, with_recourse


def with_binary_links(program: Program) -> Program | None:
    """An equivalent two-stage program whose links are `link = lower + sum(2**k * digit[k])`, if that pays.

    The digits are further columns of the first stage. The decisions of the second stage are unchanged.
    """
    term = recourse_of(program)
    if term is None or not term.has_few_digits or term.limits.binary:
        return None
    work, lower, counts = (
        term.later_stages.last_work(term.parent),
        term.limits.lower,
        term.limits.digits.astype(int),
    )
    assert work is not None and work.linear is not None
    width, copies, originals = int(counts.sum()), work.base.copies, work.base.originals
    powers = sp.csr_array((2.0 ** ranges(0 * counts, counts), np.arange(width), np.r_[0, counts.cumsum()]))

    builder = Builder()
    x, digits = builder.embed(program.shared), builder.columns(width, lower=0, upper=1, integer=True)
    builder.rows([(term.inputs, x), (-powers, digits)], lower, lower)
    first = first_stage(program).with_shared(builder.build())

    builder = Builder()
    y, held = builder.embed(work.linear.base), builder.columns(width)
    builder.rows(
        [(selection(copies, len(y)), y), (-powers[originals], held)], lower[originals], lower[originals]
    )
    stage = replace(
        work.linear, base=builder.build(), rows=work.linear.rows._replace(height=builder.row_count)
    )
    stages = term.later_stages.with_linear_stage(stage, work.base.own, held, np.arange(width), width)
    return with_recourse(first, stages, selection(digits, first.shared.size))
