"""A policy in a file, a run in a checkpoint, on several workers and from SMPS, and its picture."""

import cvxpy as cp
import numpy as np
import pytest
from matplotlib.figure import Figure
from pytest import approx

import blockopt as bo
from tests.multistage.stores import (
    CHANCES,
    DEMANDS,
    ROUTE,
    by_dynamic_programming,
    chain,
    draws,
    independent,
    mean,
    periods_of,
    store,
)


@pytest.mark.parametrize(
    "observed",
    [lambda: draws(8), lambda: periods_of(chain(3))[1], lambda: periods_of(bo.Box([1, 2, 1], [7, 8, 5]))[1]],
)
def test_a_loaded_policy_decides_as_before(observed, tmp_path):
    result = store(observed(), running_sum=True).solve(gap=0.1)
    result.save(tmp_path / "first.npz")
    bo.Result.load(tmp_path / "first.npz").save(tmp_path / "second.npz")
    loaded = bo.Result.load(tmp_path / "second.npz")
    before, after = result.simulate(20, seed=1), loaded.simulate(20, seed=1)
    assert after.costs == approx(before.costs) and after["bought2"] == approx(before["bought2"])
    with pytest.raises(bo.ModelError, match="has no value for"):
        loaded.evaluate({})


def test_a_loaded_policy_joins_a_vector_over_the_periods(tmp_path):
    stage = model = bo.Model(maximize=True)
    level, (rain, periods) = cp.Variable(4, bounds=[0, 9], name="level"), periods_of(chain(3))
    model.block(-level[0])
    for t, fall in enumerate(periods, 1):
        stage = stage.recourse(observes=fall, decides=[level[t]])
        used = level[t - 1] + fall - level[t]
        stage.penalize(-cp.minimum(2 * t * used, 8 * t))
    result = model.solve()
    result.save(tmp_path / "policy.npz")
    before, after = (
        each.evaluate({rain: [1, 8, 2]}) for each in (result, bo.Result.load(tmp_path / "policy.npz"))
    )
    assert after.cost == approx(before.cost) and after[level] == approx(before[level])


def test_a_run_resumes_from_its_checkpoint(tmp_path):
    first = store(draws(8)).solve(gap=0.01, checkpoint=tmp_path / "run")
    again = store(draws(8)).solve(gap=0.01, checkpoint=tmp_path / "run")
    assert (again.bound, again.value) == approx((first.bound, first.value))
    assert "passes" not in again.stats.counts
    assert again.simulate(5, seed=0).costs == approx(first.simulate(5, seed=0).costs)


def test_threads_and_side_by_side_solves_keep_both_sides(thresholds):
    thresholds.shared_cases, thresholds.side_by_side_cases = 2, 8
    result = store(draws(3)).solve(gap=1e-4, route=ROUTE, workers=2)
    assert result.status == "optimal"
    assert result.bound - 1e-7 <= by_dynamic_programming(3, independent, mean) <= result.value + 1e-7


def test_a_cluster_takes_the_stages(thresholds):
    distributed = pytest.importorskip("dask.distributed")
    thresholds.shared_cases = 2
    with distributed.Client(
        processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None
    ) as client:
        result = store(draws(2)).solve(gap=0.01, route=ROUTE, executor=client)
    assert result.bound - 1e-7 <= by_dynamic_programming(2, independent, mean) <= result.value + 1e-7


def test_the_blocks_of_a_stage_may_be_planned_as_a_model(thresholds):
    stage = model = bo.Model()
    before = cp.Variable(2, boolean=True)
    model.block(cp.sum(before))
    for _ in range(2):
        stage = stage.recourse(observes=(load := bo.Uncertain(bo.Scenarios([2.0, 5.0], [0.5, 0.5]))))
        on, made = cp.Variable(2, boolean=True), cp.Variable(2, nonneg=True)
        stage.blocks(cp.sum(on) + [1, 2] @ made + 3 * cp.sum(cp.pos(on - before)), [made <= 3 * on])
        stage.couple(cp.sum(made) >= load)
        before = on
    expected, thresholds.priced_stage_integers = model.solve().value, 1
    assert model.solve(route=ROUTE, gap=0.01).value == approx(expected, rel=0.01)


def test_an_smps_file_with_independent_stages(tmp_path):
    periods = range(1, 9)
    core = ["NAME store", "ROWS", " N cost", " G r0", *(f" E r{t}" for t in periods), "COLUMNS"]
    core += [" s0 cost 3 r0 1", " s0 r1 1"]
    for t in periods:
        core += [
            f" b{t} cost {2 + (3 * t - 3) % 5} r{t} 1",
            f" u{t} cost 9 r{t} 1",
            f" s{t} cost 0.25 r{t} -1",
        ]
        core += [f" s{t} r{t + 1} 1"] * (t < 8)
    core += ["RHS", *(f" rhs r{t} 4" for t in periods), "BOUNDS", " UP bnd s0 12"]
    core += [line for t in periods for line in (f" UP bnd b{t} 6", f" UP bnd s{t} 12")]
    time = ["TIME store", "PERIODS", " s0 r0 p0", *(f" b{t} r{t} p{t}" for t in periods)]
    stoch = ["STOCH store", "INDEP DISCRETE"]
    stoch += [
        f" rhs r{t} {demand} p{t} {chance}" for t in periods for demand, chance in zip(DEMANDS, CHANCES)
    ]
    for suffix, lines in (("cor", core), ("tim", time), ("sto", stoch)):
        (tmp_path / f"store.{suffix}").write_text("\n".join([*lines, "ENDATA", ""]))
    result = bo.read(tmp_path / "store.cor").solve(gap=0.01)
    assert (
        result.route == ROUTE and result.bound <= by_dynamic_programming(8, independent, mean) <= result.value
    )


def test_the_picture_shows_the_quantiles():
    paths = store(periods_of(chain(3))[1]).solve(gap=0.1).simulate(40, seed=0)
    ax = bo.plot.quantiles(paths, ["opening", "stock0", "stock1"], [0.8], ax=Figure().add_subplot())
    assert ax.lines[0].get_ydata() == approx(
        [paths["opening"], *(np.median(paths[f"stock{t}"]) for t in (0, 1))]
    )
    band = ax.collections[0].get_paths()[0].vertices
    assert band[band[:, 0] == 2, 1].max() == approx(np.quantile(paths["stock1"], 0.9))
    with pytest.raises(bo.ModelError, match="one number for each period"):
        bo.plot.quantiles(paths, ["path"])
