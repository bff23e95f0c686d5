"""Pictures of results: progress, prices and costs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from .._errors import ModelError
from .._program import Array
from .._results import Result
from .._results.replay import Simulation
from .._results.values import Prices
from ._canvas import canvas, labelled, legend, literal, require

_CLOCKS = {"time": "time (s)", "block_calls": "block calls", "sweeps": "sweeps (calls per block)"}
_CLOSEST = 1e-9  # the least relative distance that a logarithmic axis shows


def progress(
    results: Result | Mapping[Any, Result] | Sequence[Result],
    against: str = "time",
    *,
    optimum: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The bound (solid) and the value (dashed) of one run, or of several in a dict by label.

    Args:
        against: "time", "block_calls" or "sweeps".
        optimum: If given, show the relative distance from it, on a logarithmic scale.
    """
    runs = labelled(results, Result, "progress", "a Result")
    if against not in _CLOCKS:
        raise ModelError(f"against must be one of {', '.join(map(repr, _CLOCKS))}, not {against!r}.")
    ax = canvas(ax)
    for label, result in runs.items():
        clock, bounds, values = _history(result, against)
        if optimum is not None:
            bounds, values = (
                np.maximum(abs(side - optimum) / (abs(optimum) or 1.0), _CLOSEST) for side in (bounds, values)
            )
        style: dict[str, Any] = {"drawstyle": "steps-post", "marker": "o", "markersize": 4, "markevery": [-1]}
        (line,) = ax.plot(clock, bounds, label=label or "bound", **style)
        if np.isfinite(values).any():
            style |= {"color": line.get_color()} if label else {"label": "value"}
            ax.plot(clock, values, linestyle="--", markerfacecolor="none", **style)
    if optimum is not None:
        ax.set_yscale("log")
    if against != "time":
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    quantity = "objective" if "" in runs else "bound (solid) and value (dashed)"
    ax.set(
        xlabel=_CLOCKS[against], ylabel=quantity if optimum is None else "relative distance from the optimum"
    )
    legend(ax)
    return ax


def _history(result: Result, against: str) -> tuple[Array, Array, Array]:
    """The clock, the bound and the value at each step, with NaN while there is none."""
    steps, stats = result.history, result.stats
    clock = np.array([step.time if against == "time" else step.block_calls for step in steps], float)
    if against == "sweeps" and stats.block_calls:
        clock *= stats.sweeps / stats.block_calls
    sides = np.array([[step.bound for step in steps], [step.value for step in steps]], float)
    bounds, values = np.where(np.isfinite(sides), sides, np.nan)
    return clock, bounds, values


def prices(result: Result, *names: str, ax: Axes | None = None) -> Axes:
    """The prices of the couplings with these `names`, by default of all.

    Arrays are drawn as steps over their entries, in C order. If every price is one number, each is a bar.
    A later stage's coupling has a price in each scenario. Its mean is drawn, with the range over the scenarios.
    """
    require(result, Result, "prices", "a Result")
    known = {name: result.prices[name] for name in names or result.prices if name in result.prices}
    known = {name: price for name, price in known.items() if not isinstance(price, list)}
    if not result.prices or not (known or names):
        raise ModelError(
            "This result has no prices to draw. They come from linear couplings, once a run has found duals."
        )
    for name in names:
        if name not in known:
            raise ModelError(
                f"No linear coupling with a price is named {name!r}. There are {list(result.prices)}."
            )
    chosen = {literal(name): _spread(result, name, price) for name, price in known.items()}
    ax = canvas(ax)
    ranged = any((low < high).any() for low, _, high in chosen.values())
    ax.set_ylabel("price (mean and range)" if ranged else "price")
    if all(spread.shape[1] == 1 for spread in chosen.values()):
        low, mean, high = np.hstack(list(chosen.values()))
        whiskers = np.maximum([mean - low, high - mean], 0) if ranged else None
        ax.bar(range(len(chosen)), mean, yerr=whiskers, capsize=4)
        shown = range(0, len(chosen), 1 + len(chosen) // 25)
        ax.set_xticks(shown, list(chosen)[:: shown.step], rotation=90 if len(chosen) > 6 else 0)
        ax.set_xlabel("coupling")
        return ax
    for label, (low, mean, high) in chosen.items():
        edges = np.arange(mean.size + 1) - 0.5
        steps = ax.stairs(mean, edges, baseline=None, label=label, linewidth=1.5)
        if (low < high).any():
            ax.stairs(
                high, edges, baseline=low, fill=True, color=steps.get_edgecolor(), alpha=0.2, linewidth=0
            )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_xlabel("entry of the coupling")
    legend(ax)
    return ax


def _spread(result: Result, name: str, price: Any) -> Array:
    """The lowest, the mean and the highest price of each entry, as three rows."""
    if not (isinstance(result.prices, Prices) and result.prices.is_later(name)):
        return np.tile(np.ravel(price), (3, 1))
    table, chances = np.reshape(price, (len(price), -1)), _chances(result)
    return np.array([table.min(axis=0), chances @ table / chances.sum(), table.max(axis=0)])


def _chances(result: Result) -> Array:
    """Scenarios without probabilities count as equally likely."""
    return np.array([1.0 if each.probability is None else each.probability for each in result.scenarios])


def costs(
    outcomes: Result | Simulation | Mapping[Any, Result | Simulation] | Sequence[Result | Simulation],
    *,
    ax: Axes | None = None,
) -> Axes:
    """The distribution function of the objective, over a result's scenarios or over `result.simulate(...)`.

    Pass a dict by label to compare several. A dotted line marks each mean. Scenarios without probabilities
    count as equally likely, and a curve falls short by the share that has no feasible response.
    """
    spreads = {
        label: _distribution(outcome)
        for label, outcome in labelled(
            outcomes, Result | Simulation, "costs", "a Result or a simulation"
        ).items()
    }
    ax = canvas(ax)
    for label, (amounts, chances) in spreads.items():
        finite, below = np.isfinite(amounts), chances[amounts == -np.inf].sum()
        corners = np.concatenate([amounts[finite][:1], amounts[finite]])
        heights = np.cumsum(np.concatenate([[below], chances[finite]]))[: len(corners)]
        (line,) = ax.plot(corners, heights, drawstyle="steps-post", label=label)
        if finite.all():
            ax.axvline(float(chances @ amounts), color=line.get_color(), linestyle=":", linewidth=1)
    ax.locator_params(axis="x", nbins=5)
    ax.yaxis.set_major_formatter(PercentFormatter(1.0))
    ax.set(xlabel="objective (dotted: the mean)", ylabel="probability of at most this", ylim=(0, 1.02))
    legend(ax)
    return ax


def _distribution(outcome: Result | Simulation) -> tuple[Array, Array]:
    """The costs in ascending order, and their probabilities."""
    if isinstance(outcome, Simulation):
        amounts, chances = outcome.costs, np.ones(len(outcome.costs))
    elif scenarios := list(outcome.scenarios):
        amounts = np.array([scenario.cost for scenario in scenarios])
        chances = _chances(outcome)
    else:
        raise ModelError("This result has no scenarios. Draw some, with plot.costs(result.simulate(1000)).")
    order = np.argsort(amounts)
    return amounts[order], chances[order] / chances.sum()
