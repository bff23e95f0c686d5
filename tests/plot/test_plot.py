"""What each picture draws, read back from its artists."""

import io
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from matplotlib.figure import Figure
from pytest import approx

import blockopt as bo
from blockopt._program import Progress
from blockopt._results import Stats

PRICES, SIZES = np.array([10.0, 20.0, 40.0]), np.array([5.0, 3.0, 4.0])


@pytest.fixture
def ax():
    """Axes without pyplot. Whatever a test has drawn on them must also render."""
    figure = Figure(figsize=(3, 2), dpi=30)
    yield figure.add_subplot()
    figure.savefig(io.BytesIO(), format="raw")


def drawn(ax, label):
    (artist,) = (each for each in ax.get_children() if each.get_label() == label)
    return artist


def dispatch(maximize=False, scale=1.0):
    """Three plants in merit order and a demand of 6, so that the price is 20."""
    model, power = bo.Model(maximize), cp.Variable(3, nonneg=True)
    demand = cp.Parameter(value=6.0)
    model.blocks((-PRICES if maximize else PRICES) @ power, [power <= SIZES])
    model.couple(scale * cp.sum(power) >= scale * demand, name="demand")
    return model, power, demand


def run(*steps):
    history = tuple(Progress(time, calls, bound, value, 0.0, "", "") for time, calls, bound, value in steps)
    return bo.Result("optimal", history=history, stats=Stats(block_calls=12, sweeps=3.0))


RUN = run((0.1, 4, -np.inf, None), (0.2, 8, 90.0, None), (0.5, 12, 99.0, 110.0))


@pytest.mark.parametrize(
    ("against", "clock"), [("time", [0.1, 0.2, 0.5]), ("block_calls", [4, 8, 12]), ("sweeps", [1, 2, 3])]
)
def test_progress_draws_the_history_and_leaves_out_what_is_unknown(ax, against, clock):
    assert bo.plot.progress(RUN, against, ax=ax) is ax
    assert drawn(ax, "bound").get_xdata() == approx(clock)
    assert drawn(ax, "bound").get_ydata() == approx([np.nan, 90, 99], nan_ok=True)
    assert drawn(ax, "value").get_ydata() == approx([np.nan, np.nan, 110], nan_ok=True)


def test_progress_of_several_runs_against_the_optimum(ax):
    bo.plot.progress({"slow": RUN, "quick": run((0.1, 4, 50.0, None))}, optimum=100, ax=ax)
    bound, value, quick = ax.lines
    assert (bound.get_ydata()[-1], value.get_ydata()[-1], quick.get_ydata()[-1]) == approx((0.01, 0.1, 0.5))
    assert bound.get_color() == value.get_color() != quick.get_color()
    assert ax.get_yscale() == "log"


def test_users_names_stay_text(ax):
    bo.plot.progress({r"$\nonsense$": RUN, "_hidden": RUN}, ax=ax)
    assert [text.get_text().strip() for text in ax.get_legend().get_texts()] == [r"\$\nonsense\$", "_hidden"]


def test_prices_are_steps_or_bars(ax):
    result = bo.Result("optimal", prices={"load": np.array([3.0, 5.0, 4.0]), "fuel": 2.0, "water": 7.0})
    bo.plot.prices(result, "load", ax=ax)
    assert drawn(ax, "load").get_data().values == approx([3, 5, 4])
    ax.clear()
    bo.plot.prices(result, "fuel", "water", ax=ax)
    assert [bar.get_height() for bar in ax.patches] == [2, 7]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["fuel", "water"]


def test_costs_weigh_scenarios_by_probability(ax):
    need, bought = bo.Uncertain(bo.Scenarios([3.0, 1.0, 2.0], [0.5, 0.2, 0.3])), cp.Variable()
    model, stock = bo.Model(), cp.Variable()
    model.block(stock, [stock == 1])
    model.recourse(need).block(10 * bought, [stock + bought >= need])
    result = model.solve()
    bo.plot.costs({"tree": result, "draws": result.simulate({need: [2.0, 5.0]})}, ax=ax)
    assert drawn(ax, "tree").get_xydata() == approx(np.array([[1, 0], [1, 0.2], [11, 0.5], [21, 1]]))
    assert ax.lines[1].get_xdata() == approx([result.value] * 2)
    assert drawn(ax, "draws").get_xydata() == approx(np.array([[11, 0], [11, 0.5], [41, 1]]))


def test_costs_fall_short_by_the_infeasible_share(ax):
    need, bought = bo.Uncertain(bo.Scenarios([1.0], [1.0])), cp.Variable()
    model, stock = bo.Model(), cp.Variable()
    model.block(0, [stock == 0])
    model.recourse(need).block(bought, [stock + bought >= need, bought <= 2])
    bo.plot.costs(model.solve().simulate({need: [1.0, 2.0, 3.0, 4.0]}), ax=ax)
    (curve,) = ax.lines
    assert curve.get_xydata()[-1] == approx([2, 0.5])


def test_structure_puts_blocks_on_the_diagonal_and_couplings_below(ax):
    model, x, y = bo.Model(), cp.Variable(2), cp.Variable(2)
    model.block(cp.sum(x), [x[0] + x[1] >= 1, x[0] - x[1] <= 1], name="east")
    model.block(cp.sum(y), [y[0] + 2 * y[1] >= 1], name="west")
    model.couple(x[1] + y[0] <= 4)
    bo.plot.structure(model, ax=ax)

    def cells(label):
        return {(row, column) for column, row in (path.vertices[0] for path in drawn(ax, label).get_paths())}

    assert cells("blocks") == {(0, 0), (0, 1), (1, 0), (1, 1), (2, 2), (2, 3)}
    assert cells("couplings") == {(3, 1), (3, 2)}
    assert [label.get_text() for label in ax.get_xticklabels()] == ["east", "west"]


def test_structure_of_oracles_and_of_a_large_model(ax):
    model, x = bo.Model(), cp.Variable((1500, 2), nonneg=True)
    model.blocks(cp.sum(x), [x[:, 0] + x[:, 1] >= 1])
    made = model.oracle(lambda price: bo.Answer([0.0], 0.0), size=1)
    model.couple(cp.sum(x) + made <= 9000)
    bo.plot.structure(model, ax=ax)
    assert ax.get_xlim() == (0, 3001)
    assert 400 < len(drawn(ax, "couplings").get_paths()) <= 500


def test_state_space_draws_every_edge_and_the_path(ax):
    space = bo.StateSpace.levels([[1, 2, 3], [4, 5, 6]], max_jump=1)
    bo.plot.state_space(bo.Uncertain(space, name="load"), [3, 5], ax=ax)
    edges = {tuple(segment[:, 1]) for segment in ax.collections[0].get_segments()}
    assert edges == {(1, 4), (1, 5), (2, 4), (2, 5), (2, 6), (3, 5), (3, 6)}
    assert drawn(ax, "worst path").get_xydata().tolist() == [[0, 3], [1, 5]]
    assert ax.get_ylabel() == "load"


class Diamond:
    shape = (2,)

    def support(self, direction):
        corner = max([(1, 0), (0, 1), (-1, 0), (0, -1)], key=direction.dot)
        return direction @ corner, np.array(corner)


@pytest.mark.parametrize(
    ("region", "area"),
    [
        (bo.Box([0, 0, 0], [2, 3, 9]), 6),
        (bo.Budget([5, 5, 5], 1, 1.5), 3.5),
        (bo.Ellipsoid([1, 1], [[2e6, 1e6], [0, 3e-6]]), 6 * np.pi),
        (bo.Polyhedron([[-1, 0], [0, -1], [1, 1]], [0, 0, 2]), 2),
        (bo.Scenarios([[0, 0], [4, 0], [1, 1], [0, 4]]), 8),
        (bo.Box([0, 1], [2, 1]), 0),
        (Diamond(), 2),
    ],
)
def test_the_outline_of_a_set_has_its_area(ax, region, area):
    x, y = bo.plot.uncertainty_set(region, ax=ax).lines[0].get_data()
    assert (x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2 == approx(area, rel=2e-3)


@pytest.mark.parametrize(("maximize", "scale"), [(False, 1.0), (True, 1.0), (False, 100.0)])
def test_the_dual_function_and_its_cuts_match_the_formula(ax, maximize, scale):
    model, power, _ = dispatch(maximize, scale)
    bo.plot.dual_function(model, cuts=3, limits=(0, 50 / scale), ax=ax)
    sign = -1 if maximize else 1

    def dual(prices):
        return 6 * scale * prices + np.minimum(PRICES - scale * prices[:, None], 0) @ SIZES

    prices, values = drawn(ax, "dual function").get_data()
    fine = np.linspace(0, 50 / scale, 101)
    assert sign * np.interp(fine, prices, values) == approx(dual(fine), abs=1e-5)
    cuts = drawn(ax, "cuts").get_segments()
    assert len(cuts) == 3
    assert all((sign * np.interp(fine, *cut.T) >= dual(fine) - 1e-5).all() for cut in cuts)
    assert power.value is None


def test_the_dual_function_is_shown_around_its_peak(ax):
    model, _, _ = dispatch()
    prices, values = bo.plot.dual_function(model, "level", ax=ax).lines[0].get_data()
    assert (prices[values.argmax()], values.max()) == approx((20, 70))
    assert prices[0] == 0 and 30 < prices[-1] < 100


def test_a_family_tree_has_a_dot_for_each_evaluation(ax):
    model, _, demand = dispatch()
    family = model.solve_family(demand, [2, 6, 11], method="kelley", relax=True)
    bo.plot.family_tree(family, ax=ax)
    nodes = family.tree.nodes()
    edges, *dots = ax.collections
    assert len({tuple(dot) for group in dots for dot in group.get_offsets()}) == len(nodes)
    assert len(edges.get_segments()) == len(nodes) - 1
    assert len(drawn(ax, "shared").get_offsets()) == sum(len(node.members) > 1 for node in nodes)
    ends = {int(member): text.xy[0] for text in ax.texts for member in text.get_text().split(",")}
    assert ends == {member: len(family.tree.path(member)) for member in range(3)}


def two_prices():
    model, power, _ = dispatch()
    model.couple(power[0] - power[1] <= 2)
    return model


def short_of_plants():
    model, _, demand = dispatch()
    demand.value = 100.0
    return model


def family_without_tree():
    model, _, demand = dispatch()
    return model.solve_family(demand, [2, 6])


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: bo.plot.progress(dispatch()[0]), "takes a Result"),
        (lambda: bo.plot.progress({}), "nothing to draw"),
        (lambda: bo.plot.progress(RUN, "iterations"), "against must be one of"),
        (lambda: bo.plot.progress(RUN, ax=Figure()), "one matplotlib Axes"),
        (lambda: bo.plot.prices(RUN), "no prices"),
        (lambda: bo.plot.prices(bo.Result("optimal", prices={"load": 1.0}), "lead"), r"There are \['load'\]"),
        (lambda: bo.plot.costs(RUN), "simulate"),
        (lambda: bo.plot.structure(RUN), "takes a Model"),
        (lambda: bo.plot.state_space(bo.Box(0, 1)), "takes a StateSpace"),
        (lambda: bo.plot.state_space(bo.StateSpace.levels([[1, 2]]), [1, 2]), "has shape"),
        (lambda: bo.plot.uncertainty_set(bo.Box([0], [1])), "no entry 1"),
        (lambda: bo.plot.dual_function(two_prices()), "one price"),
        (lambda: bo.plot.dual_function(short_of_plants()), "infeasible"),
        (lambda: bo.plot.dual_function(dispatch()[0], limits=(3, 1)), "lower first"),
        (lambda: bo.plot.family_tree(family_without_tree()), "no tree"),
    ],
)
def test_a_mistake_names_the_way_out(draw, message):
    with pytest.raises(bo.ModelError, match=message):
        draw()


def test_without_axes_each_picture_gets_a_new_figure():
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    first, second = bo.plot.progress(RUN), bo.plot.progress(RUN)
    assert first.figure is not second.figure
    pyplot.close("all")


def test_matplotlib_is_imported_late_and_its_absence_names_the_extra():
    code = (
        "import sys, blockopt\n"
        "assert 'matplotlib' not in sys.modules and not hasattr(blockopt, 'plots')\n"
        "sys.modules['matplotlib'] = None\n"
        "blockopt.plot"
    )
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert 'pip install "blockopt[plot]"' in ended.stderr.splitlines()[-1]


def test_a_later_stages_prices_are_drawn_as_a_mean_and_a_range(ax):
    made, model = cp.Variable(2), bo.Model()
    load = bo.Uncertain(bo.Scenarios([[1, 2], [3, 2]], [0.75, 0.25]))
    later = model.recourse(observes=load)
    later.block(cp.sum_squares(made))
    later.couple(made >= load, name="load")
    bo.plot.prices(model.solve(), ax=ax)
    mean, band = (patch.get_data() for patch in ax.patches)
    assert [*mean.values, *band.baseline, *band.values] == pytest.approx([3, 4, 2, 4, 6, 4], abs=1e-4)
