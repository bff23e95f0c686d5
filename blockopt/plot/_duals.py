"""Pictures of dual methods at work: a dual function with its cuts, and a family's tree."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from .._algorithms import Solver
from .._errors import ModelError
from .._language.model import Model
from .._program import Array, Options, Run
from .._results import Family
from ..methods import Dual, Method, Node
from ..methods._catalog import ascend, relay, resolve, with_prices
from ..methods._dual import Cut
from ._canvas import ACCENT, FAINT, canvas, legend, literal, require

_GRID = 25  # prices at which the function is traced, before its kinks are looked for
_MOST_NAMES = 30


def dual_function(
    model: Model,
    method: str | Method = "kelley",
    cuts: int = 5,
    *,
    limits: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The dual function of a model with one coupling row, and the first `cuts` cuts that `method` makes.

    It calls the blocks' oracles up to fifty times more than the method does, and leaves the model as it is.

    Args:
        limits: The lowest and the highest price to show; by default around the best one.
    """
    require(model, Model, "dual_function", "a Model")
    if not isinstance(cuts, int | np.integer) or cuts < 0:
        raise ModelError(f"cuts must be a whole number, zero or more; got {cuts!r}.")
    if limits is not None and not (np.shape(limits) == (2,) and -np.inf < limits[0] < limits[1] < np.inf):
        raise ModelError(f"limits must be two finite prices, the lower first; got {limits!r}.")
    compiled = model._compile()
    program = compiled.program
    rows = program.shared.matrix[:, : program.starts[-1]]
    if rows.shape[0] != 1 or not rows.count_nonzero() or program.terms or program.shared.cones:
        raise ModelError(
            "plot.dual_function needs a model with one price: a single linear coupling row across its blocks, "
            "and no worst case or later stage. For more prices use plot.progress."
        )
    start, methods = relay(with_prices(resolve(method) or resolve("proximal"), compiled.row_duals))
    tracer = _Tracer(start, methods, cuts, limits)
    outcome = Solver(program).solve(Options(method=tracer, relax=True), Run())
    if outcome.status == "interrupted":
        raise KeyboardInterrupt
    if not tracer.graph:
        raise ModelError(f"The dual function has no graph: the model is {outcome.status}. {outcome.message}")

    ax, sign = canvas(ax), compiled.sign
    prices, values = tracer.points(tracer.graph)
    ax.plot(prices, sign * values, color="C0", linewidth=2.5, label="dual function")
    ends = prices[[0, -1]]
    if tracer.shown:
        lines = [np.column_stack([ends, sign * tracer.heights(cut, ends)]) for cut in tracer.shown]
        ax.add_collection(LineCollection(lines, colors=FAINT, linewidths=1, label="cuts"), autolim=False)
        fine = np.linspace(prices[0], prices[-1], 400)
        roof = np.min([tracer.heights(cut, fine) for cut in tracer.shown], axis=0)
        ax.plot(fine, sign * roof, color=ACCENT, linestyle="--", linewidth=1.2, label="cutting-plane model")
        asked, answers = tracer.points(tracer.shown)
        ax.scatter(asked, sign * answers, color=ACCENT, s=20, zorder=3)
        for number, point in enumerate(zip(asked, sign * answers), 1):
            ax.annotate(
                str(number), point, (0, -10 * sign), textcoords="offset points", ha="center", va="center"
            )
    spread = np.ptp(values) or 1.0
    view = sign * np.array([values.min() - 0.1 * spread, values.max() + 0.4 * spread])
    ax.set(xlim=ends + np.array([-0.02, 0.02]) * (np.ptp(ends) or 1.0), ylim=sorted(view))
    ax.set(xlabel=f"price of {literal(program.row_name(0))}", ylabel="bound")
    legend(ax)
    return ax


@dataclass(eq=False)
class _Tracer:
    """A method that runs others, keeps their first cuts in `shown`, and then traces the function in `graph`."""

    start: Any
    methods: list[Method]
    count: int
    limits: tuple[float, float] | None
    unit: float = 1.0  # the coupling's own price, for a price of one as the methods see it
    shown: list[Cut] = field(default_factory=list)
    graph: list[Cut] = field(default_factory=list)

    def maximize(self, dual: Dual) -> None:
        self.unit = float(dual.units[0])
        for method in self.methods:
            if ascend(method, dual) in ("infeasible", "unbounded"):
                return
        self.shown = dual.cuts[: self.count]
        ends = self._window(dual) if self.limits is None else np.divide(self.limits, self.unit)
        first, last = (dual.project([end])[0] for end in ends)
        grid = np.linspace(first, last, _GRID)
        graph = [dual.evaluate([price]) for price in grid]
        for one, other in pairwise(graph):
            if turn := one.slope[0] - other.slope[0]:  # then there is a kink where the two cuts meet, or near
                dual.evaluate(np.clip([(other.offset - one.offset) / turn], grid.min(), grid.max()))
        inside = [cut for cut in dual.cuts if grid.min() <= cut.prices[0] <= grid.max()]
        self.graph = sorted(inside, key=lambda cut: self.unit * cut.prices[0])

    def _window(self, dual: Dual) -> Array:
        """Around the best price as far as the first one, and further for cuts that are not far off."""
        best = dual.center.prices[0]
        distances = [abs(cut.prices[0] - best) for cut in dual.cuts[: max(self.count, 1)]]
        first = next((distance for distance in distances if distance), abs(best) or 1 / abs(self.unit))
        reach = max([first, *(distance for distance in distances if distance <= 3 * first)])
        return best + 1.1 * np.array([-reach, reach])

    def points(self, cuts: list[Cut]) -> tuple[Array, Array]:
        return self.unit * np.array([cut.prices[0] for cut in cuts]), np.array([cut.value for cut in cuts])

    def heights(self, cut: Cut, prices: Array) -> Array:
        return cut.offset + cut.slope[0] * prices / self.unit


def family_tree(family: Family, *, ax: Axes | None = None) -> Axes:
    """The evaluations of `solve_family`, as a tree that forks where members stop sharing them.

    A node is one sweep over the blocks, and its area grows with the number of members that used it. Each
    member's position in the family stands at its last evaluation.
    """
    require(family, Family, "family_tree", "what solve_family returns")
    if family.tree is None:
        raise ModelError(
            'This family has no tree. Solve it with reuse=True and method="kelley" or "analytic_center".'
        )
    places = _arranged(family.tree)
    ax, nodes = canvas(ax), list(places)
    edges = [[places[node], places[child]] for node in nodes for child in node.children]
    ax.add_collection(LineCollection(edges, colors=FAINT, linewidths=1, zorder=1))
    for label, colour, shared in (("shared", ACCENT, True), ("used by one member", "C0", False)):
        if chosen := [node for node in nodes if (len(node.members) > 1) == shared]:
            areas = [14 + 160 * (len(node.members) - 1) / len(family) for node in chosen]
            depths, heights = zip(*(places[node] for node in chosen))
            ax.scatter(depths, heights, s=areas, color=colour, label=label)
    for node in nodes if len(family) <= _MOST_NAMES else ():
        if ended := sorted(set(node.members).difference(*(child.members for child in node.children))):
            offset = (0, 7) if node.children else (7, -3)
            text = ", ".join(map(str, ended))
            ax.annotate(text, places[node], offset, textcoords="offset points", fontsize="small")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.margins(0.12)
    ax.set(xlabel="evaluation", ylabel="members", yticks=[])
    legend(ax)
    return ax


def _arranged(root: Node) -> dict[Node, tuple[float, float]]:
    """Each node's depth and height. Leaves take successive rows, and a parent sits amid its children."""
    depths, waiting = {}, [(root, 1)]
    while waiting:  # depth first, without recursion: a path can be thousands of evaluations long
        node, depth = waiting.pop()
        depths[node] = depth
        waiting += [(child, depth + 1) for child in reversed(node.children)]
    heights = {leaf: -float(row) for row, leaf in enumerate(node for node in depths if not node.children)}
    for node in reversed(depths):
        if node.children:
            heights[node] = (heights[node.children[0]] + heights[node.children[-1]]) / 2
    return {node: (depth, heights[node]) for node, depth in depths.items()}
