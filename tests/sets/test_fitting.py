"""Fitted sets hold the share of new data that was asked for."""

import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from blockopt._sets import geometry

KINDS = [bo.Box, bo.Budget, bo.Ellipsoid]


def drifting(count, periods, seed):
    return 100 + np.cumsum(np.random.default_rng(seed).normal(0, 3, (count, periods)), axis=1)


def skewed(count, periods, seed):
    """Like solar output: nothing in the first period, and a long upper tail in the others."""
    return np.random.default_rng(seed).lognormal(0, 0.7, (count, periods)) * np.arange(periods) * 1e-6


@pytest.mark.parametrize("draw", [drifting, skewed])
@pytest.mark.parametrize("kind", KINDS)
def test_coverage_holds_with_few_observations_of_many_entries(kind, draw):
    """Sized by its own data, an ellipsoid here would hold a tenth of the new days."""
    shares = [
        np.mean([region.contains(day) for day in draw(50, 24, 100 + seed)])
        for seed in range(8)
        for region in [kind.fit(draw(50, 24, seed), coverage=0.8)]
    ]
    assert np.mean(shares) == approx(0.82, abs=0.07)


@pytest.mark.parametrize("shape", [(), (3,), (2, 2)])
@pytest.mark.parametrize("kind", KINDS)
def test_full_coverage_holds_every_observation_of_any_shape(kind, shape):
    data = np.random.default_rng(0).normal(size=(7, *shape))
    region = kind.fit(data, coverage=1)
    assert region.shape == shape and all(map(region.contains, data))


@pytest.mark.parametrize("kind", [*KINDS, bo.StateSpace])
def test_data_that_never_vary_give_one_point(kind):
    region = kind.fit(np.full((30, 3), 0.1), coverage=0.9)
    assert region.support(np.ones(3))[0] == approx(0.3) == -region.support(-np.ones(3))[0]


def test_an_ellipsoid_follows_an_equation_in_the_data():
    shares = np.random.default_rng(0).dirichlet(np.ones(4), 200)
    assert bo.Ellipsoid.fit(shares, coverage=0.9).support(np.ones(4))[0] == approx(1, abs=1e-3)


@pytest.mark.parametrize("entries", [(), (2,)])
def test_a_graph_holds_the_rounded_histories(entries):
    def histories(seed):
        return np.cumsum(np.random.default_rng(seed).normal(size=(600, 6, *entries)), axis=1)

    space, new = bo.StateSpace.fit(histories(0), coverage=0.9), histories(1)
    graph, flat = geometry(space), new.reshape(600, 6, -1)
    for t in range(6):
        levels = graph.values[graph.period == t]
        flat[:, t] = levels[((flat[:, t, None] - levels) ** 2).sum(axis=2).argmin(axis=1)]
    assert space.shape == (6, *entries) and 0.87 <= np.mean([space.contains(each) for each in new]) <= 0.96


def test_a_graph_keeps_the_values_of_discrete_data():
    def walks(seed):
        return np.clip(np.cumsum(np.random.default_rng(seed).integers(-1, 2, (400, 5)), axis=1), -2, 2) ** 3

    space = bo.StateSpace.fit(walks(0), coverage=0.9)
    assert np.mean([space.contains(walk) for walk in walks(1)]) >= 0.87
    assert not space.contains([0, -8, 8, -8, 8])


def test_data_frames_are_taken_and_their_gaps_named():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(drifting(30, 2, 0), columns=["noon", "night"], index=range(100, 130))
    assert bo.Box.fit(frame, 0.9).upper == approx(bo.Box.fit(frame.to_numpy(), 0.9).upper)
    assert bo.StateSpace.fit(frame, 0.9).shape == (2,) and bo.Budget.fit(frame["noon"], 0.9).shape == ()
    frame.loc[104, "night"] = np.nan
    with pytest.raises(bo.ModelError, match="row 104, column night"):
        bo.Ellipsoid.fit(frame, 0.9)


def test_too_few_observations_give_a_warning():
    with pytest.warns(UserWarning, match="9 observations.*90%"):
        bo.Box.fit(drifting(9, 2, 0), coverage=0.99)


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda data: bo.Box.fit(data, 95), "coverage"),
        (lambda data: bo.Box.fit(data, 0), "coverage"),
        (lambda data: bo.Budget.fit(data[:2], 0.5), "three rows"),
        (lambda data: bo.Budget.fit([["a"]] * 9, 0.5), "real numbers"),
        (lambda data: bo.StateSpace.fit(data[:, 0], 0.5), "one period a column"),
        (lambda data: bo.StateSpace.fit(data, 0.5, levels=1), "at least 2"),
        (lambda data: bo.StateSpace.fit(np.zeros((9, 2, 8)), 0.5), "fewer levels"),
    ],
)
def test_mistakes_are_refused(fit, message):
    with pytest.raises(bo.ModelError, match=message):
        fit(drifting(20, 3, 0))
