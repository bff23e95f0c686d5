"""Pictures of a policy over its stages."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._errors import ModelError
from .._results.replay import Simulation
from ._canvas import canvas, legend, require


def quantiles(
    simulation: Simulation, series: Any, shares: Sequence[float] = (0.5, 0.9), *, ax: Axes | None = None
) -> Axes:
    """A quantity's median over time, within bands that hold the middle `shares` of the simulated paths.

    Args:
        series: A list with one scalar variable, name or expression for each period, or one vector of them.
            A path counts for as long as it has a solution.
    """
    require(simulation, Simulation, "quantiles", "what result.simulate returns")
    if not all(0 < share <= 1 for share in shares):
        raise ModelError(f"shares must lie above 0 and at most at 1, not {shares!r}.")
    count, is_list = len(simulation.costs), isinstance(series, list | tuple)
    columns = (
        [np.asarray(simulation[key]) for key in series]
        if is_list
        else list(np.atleast_2d(simulation[series]).T)
    )
    if not columns or any(column.shape not in ((), (1,), (count,), (count, 1)) for column in columns):
        raise ModelError(
            "plot.quantiles takes one number for each period. Pick an entry, such as stock[t][0]."
        )
    table = np.column_stack([np.broadcast_to(column.ravel(), count) for column in columns])
    ax, periods = canvas(ax), np.flatnonzero(~np.isnan(table).all(axis=0))
    table = table[:, periods]
    (line,) = ax.plot(periods, np.nanmedian(table, axis=0), marker="o", markersize=3, label="median")
    for rank, share in enumerate(sorted(shares)):
        low, high = np.nanquantile(table, [(1 - share) / 2, (1 + share) / 2], axis=0)
        style: dict[str, Any] = {"color": line.get_color(), "alpha": 0.3 / (1 + rank), "linewidth": 0}
        ax.fill_between(periods, low, high, label=f"{100 * share:g} % of paths", **style)
    ax.set_xlabel("period")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(ax)
    return ax
