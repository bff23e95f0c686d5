"""The picture of a model's blocks and couplings."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.ticker import MaxNLocator

from .._language.model import Model
from .._program import Array, Conic, External, Sparse
from ._canvas import ACCENT, canvas, literal, require

_CELLS = 500  # the most cells along a side; beyond that one cell stands for several rows or columns
_MOST_NAMES = 24


def structure(model: Model, *, ax: Axes | None = None) -> Axes:
    """The nonzeros of the first stage: each block's rows on the diagonal, and the coupling rows below.

    The coupling rows include those of penalties, and the aggregates that worst cases and later stages see.
    Bounds on single variables are no rows, and a block without rows is an empty box.
    """
    require(model, Model, "structure", "a Model")
    program = model._compile().program
    own = [_rows(block.problem) for block in program.blocks]
    inputs = [term.inputs for term in program.terms]
    shared = sp.vstack([program.shared.matrix, program.shared.cone_matrix, *inputs], "csr")
    left, top = program.starts, np.cumsum([0] + [rows.shape[0] for rows in own])
    height, width = max(top[-1] + shared.shape[0], 1), shared.shape[1]

    ax = canvas(ax)
    boxes = _rectangles(left[:-1], left[1:], top[:-1], top[1:])
    ax.add_collection(PolyCollection(boxes, facecolors=to_rgba("C0", 0.12), edgecolors="C0", linewidths=0.6))
    ax.axhspan(top[-1], height, facecolor=to_rgba(ACCENT, 0.1))
    cell = np.ceil(np.array([[height], [width]]) / _CELLS)
    if own:
        _nonzeros(ax, sp.block_diag(own, "csr"), 0, cell, color="C0", label="blocks")
    _nonzeros(ax, shared, top[-1], cell, color=ACCENT, label="couplings")
    if 0 < len(own) <= _MOST_NAMES:
        names = [literal(block.name) for block in program.blocks]
        slant: dict[str, Any] = (
            {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if len(own) > 5 else {}
        )
        ax.set_xticks((left[:-1] + left[1:]) / 2, names, fontsize="small", **slant)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlim=(0, width), ylim=(height, 0), xlabel="columns", ylabel="rows")
    ax.legend(loc="upper right", fontsize="small")
    return ax


def _nonzeros(ax: Axes, matrix: Sparse, top: int, cell: Array, **style: Any) -> None:
    """Fill each cell, of `cell` rows and columns, in which `matrix` has an entry when it starts at row `top`."""
    row, column = np.unique((np.array(matrix.nonzero()) + [[top], [0]]) // cell, axis=1) * cell
    cells = _rectangles(column, column + cell[1], row, row + cell[0])
    ax.add_collection(PolyCollection(cells, linewidths=0.2, **style))


def _rows(problem: Conic | External) -> Sparse:
    """A block's rows and cone rows; one empty row if it has none, so that it still takes up room."""
    if isinstance(problem, Conic) and problem.matrix.shape[0] + problem.cone_matrix.shape[0]:
        return sp.vstack([problem.matrix, problem.cone_matrix], "csr")
    return sp.csr_array((1, problem.size))


def _rectangles(left: Array, right: Array, top: Array, bottom: Array) -> list[Array]:
    return list(np.array([[left, top], [right, top], [right, bottom], [left, bottom]]).transpose(2, 0, 1))
