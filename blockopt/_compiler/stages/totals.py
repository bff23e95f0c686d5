"""Sums of many first-stage variables, such as a fleet's output, as single links of the later stages.

Cuts then live in the space of a few totals, where far fewer of them are needed.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression

from ..._plan import THRESHOLDS
from ..._program import Sparse, selection
from ..assembly import VariableColumns
from ..canonical import affine_map
from ..declarations import Declaration, StageSpec
from ..rewrite import rewritten
from ..tree import bottom_up, children, kind_of, survey


class Totals:
    """`stages` are the later stages with a new variable for each total, which equals `rows[variable] @ x`."""

    def __init__(self, later: Sequence[StageSpec], layout: VariableColumns, width: int) -> None:
        self._layout, self._width = layout, width
        self.rows: dict[Any, Sparse] = {}
        self._known: dict[tuple[Any, ...], Any] = {}
        mentioned = {
            v for stage in later for declaration in stage.declarations for v in declaration.variables
        }
        self.stages = list(later)
        if (
            sum(variable.size for variable in mentioned if variable in layout.places)
            > THRESHOLDS.separate_links
        ):
            self.stages = [replace(s, declarations=[self._rewrite(d) for d in s.declarations]) for s in later]

    def _rewrite(self, declaration: Declaration) -> Declaration:
        if not any(variable in self._layout.places for variable in declaration.variables):
            return declaration
        found, settled = survey(declaration.roots), set()  # the nodes that the first stage settles, affinely
        for node in bottom_up(declaration.roots):
            kind = kind_of(node)
            if kind == "variable":
                settled |= {id(node)} if node in self._layout.places else set()
            elif kind not in ("uncertain", "constraint", "transform") and found.is_affine(node):
                settled |= {id(node)} if all(id(child) in settled for child in children(node)) else set()

        def gather(node: Any) -> Any:
            early = [argument for argument in node.args if id(argument) in settled]
            if id(node) in settled or not early:
                return node
            if type(node) is AddExpression and len(early) > 1:
                total = self._total(joined := AddExpression(early))
                rest = [argument for argument in node.args if id(argument) not in settled]
                return node if total is joined else AddExpression([total, *rest])
            arguments = [self._total(each) if id(each) in settled else each for each in node.args]
            return node if all(new is old for new, old in zip(arguments, node.args)) else node.copy(arguments)

        changed = rewritten(declaration, gather)
        return declaration if changed is declaration else replace(changed, owned=declaration.owned)

    def _total(self, expression: Any) -> Any:
        """A stand-in for `expression` with the same sign, or itself if it sums too little."""
        if (
            sum(variable.size for variable in survey([expression]).variables)
            < THRESHOLDS.entries_per_total * expression.size
        ):
            return expression
        form = affine_map(expression)
        columns = np.concatenate([self._layout.columns(variable) for variable in form.variables])
        rows, constant = form.problem.matrix @ selection(columns, self._width), -form.problem.row_upper
        if len(np.unique(rows.indices)) < THRESHOLDS.entries_per_total * expression.size:
            return expression
        sign = {"nonneg": True} if expression.is_nonneg() else {"nonpos": expression.is_nonpos()}
        if constant.any() and any(sign.values()):
            return expression
        key = (
            expression.shape,
            *sign.items(),
            rows.data.tobytes(),
            rows.indices.tobytes(),
            rows.indptr.tobytes(),
        )
        if key not in self._known:
            self._known[key] = cp.Variable(expression.shape, **sign)
            self.rows[self._known[key]] = rows
        return self._known[key] + constant.reshape(expression.shape) if constant.any() else self._known[key]
