"""Every mistake in a model is a ModelError that says where, why and what to do, and changes nothing."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo

x, y = cp.Variable(2, name="x"), cp.Variable(name="y")


@pytest.mark.parametrize(
    ("objective", "constraints", "cause"),
    [
        (y + cp.sum(cp.sqrt(cp.abs(x))), [], r"block 'unit': [^+]*abs\(x\)[^+]* breaks the DCP rules"),
        (y * x[0], [], r"y \* x\[0\] breaks the DCP rules.*One factor"),
        (cp.sqrt(y), [], "is concave.*Check its sign"),
        (y, [cp.abs(y) == 1], r"abs\(y\) == 1.*affine == affine"),
        (y, [cp.square(y) >= 1], "convex <= concave"),
        (x, [], r"shape \(2,\).*cp.sum"),
        (y >= 0, [], "objective is the constraint"),
        (None, [], "0 for none"),
        ("cost", [], "CVXPY expression or a number"),
        (cp.Maximize(y), [], "model's sense"),
        (y, [y >= 0, 3 <= 4], "Constraint 1 is the Python value True"),
        (y, [y + 1], "Constraint 0 is the expression.*Compare"),
        (y, [[y >= 0]], "one by one"),
        (y, "north", "name='north'"),
        (np.array([1, np.nan]) @ x, [], r"NaN at \[1\]"),
        (y, [x <= np.array([np.nan, 1])], r"x <= .*NaN at \[0\]"),
        (cp.Parameter() * y, [y >= np.nan], "NaN"),
        (np.inf * y, [], "infinite number"),
        (y, [x <= np.inf, y >= np.inf], r"<= y, a constant holds an infinite"),
        (y, [y == np.inf], "infinite number"),
        (y / 0, [], "division by zero"),
        (y + cp.log(-1), [], "outside the domain"),
        (cp.abs(1j * y), [], "complex"),
        (cp.sum(cp.Variable(3, integer=[(7,)])), [], "does not fit its shape"),
    ],
)
def test_a_refused_block_leaves_the_model_as_it_was(objective, constraints, cause):
    model = bo.Model()
    with pytest.raises(bo.ModelError, match=cause) as refusal:
        model.block(objective, constraints, name="unit")
    assert "block 'unit'" in str(refusal.value)
    model.block(y, [y >= 2], name="unit")
    model.block(cp.sum(x), [x >= 1])
    assert model.solve().value == approx(4)


def test_a_maximising_model_speaks_of_concave_objectives():
    with pytest.raises(bo.ModelError, match="maximises needs concave"):
        bo.Model(maximize=True).block(cp.square(y))


@pytest.mark.parametrize(
    ("declare", "cause"),
    [
        (lambda model: model.block(y, name="south"), "y is in both block 'north' and block 'south'"),
        (lambda model: model.blocks(y + cp.sum(x)), "y is in both"),
        (lambda model: model.block(cp.sum(x), name="north"), "already a block named 'north'"),
        (lambda model: model.oracle(print, 2, name="north"), "already a block named 'north'"),
        (lambda model: model.couple(y <= 3, name="cap"), "already a coupling named 'cap'"),
        (lambda model: model.block(0, name=3), "must be a string"),
        (lambda model: model.block(cp.sum(x), solver="simplex"), "Unknown solver 'simplex'.*highs"),
        (lambda model: model.couple(sum([]) >= 1), "Python value False"),
        (lambda model: model.couple([y >= 3, [y >= 1]]), "one by one"),
        (lambda model: model.couple(cp.abs(y) >= 1, name="away"), "coupling 'away'.*DCP"),
        (lambda model: model.penalize(-cp.abs(y)), "penalty 1.*concave"),
        (lambda model: model.oracle("solve", 2), "must be a function"),
        (lambda model: model.oracle(print, 0), "size must be a whole number"),
        (lambda model: model.solve(gap=-1), "gap must be"),
        (lambda model: model.solve(gap=float("nan")), "gap must be"),
        (lambda model: model.solve(gap="1%"), "gap must be"),
        (lambda model: model.solve(time_limit=-3), "time_limit must be"),
        (lambda model: model.solve(workers=0), "workers must be"),
        (lambda model: model.solve(method="simplex"), "Unknown method"),
        (lambda model: model.solve(relax="no"), "relax must be True or False"),
        (lambda model: model.solve(callback=3), "callback must be a function"),
        (lambda model: model.solve_family(cp.Parameter(), [1]), "Parameter of the model"),
    ],
)
def test_other_mistakes(declare, cause):
    model = bo.Model()
    model.block(y, [y >= 2], name="north")
    model.couple(y <= 5, name="cap")
    with pytest.raises(bo.ModelError, match=cause):
        declare(model)
    assert model.solve().value == approx(2)


def test_a_parameter_needs_a_sound_value_only_when_solving():
    need, model = cp.Parameter(name="need"), bo.Model()
    model.block(y, [y >= need], name="plant")
    with pytest.raises(bo.ModelError, match="block 'plant': The parameter need has no value"):
        model.solve()
    need.value = np.inf
    with pytest.raises(bo.ModelError, match="the parameter need holds an infinite"):
        model.solve()
    need.value = 3
    assert model.solve().value == approx(3)


def test_an_empty_model_is_refused():
    with pytest.raises(bo.ModelError, match="no variables"):
        bo.Model().solve()


def test_a_stage_cannot_use_a_later_stages_variable_or_have_two_successors():
    model, demand = bo.Model(), bo.Uncertain(bo.Scenarios([1.0, 2.0], [0.5, 0.5]))
    model.recourse(observes=demand).block(y, [y >= demand], name="market")
    with pytest.raises(bo.ModelError, match="y belongs to block 'market' of the later stage 2"):
        model.couple(y <= 3)
    with pytest.raises(bo.ModelError, match="recourse was already called"):
        model.recourse(observes=demand)


def test_badly_scaled_data_gets_a_warning_that_says_where():
    on, model = cp.Variable(boolean=True, name="on"), bo.Model()
    model.block(on + cp.sum(x), [x >= 0, x[1] <= 1e11 * on], name="plant")
    with pytest.warns(
        UserWarning, match=r"block 'plant'.* from 1 \(on x\[1\]\) to 1e\+11 \(on on\)"
    ) as caught:
        model.solve()
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_a_row_or_a_cost_that_is_scaled_as_a_whole_gets_no_warning(scale):
    model = bo.Model()
    model.block(scale * cp.sum(x), [scale * (x[0] + 2 * x[1]) >= scale, x >= 0, x[0] <= x[1]])
    assert model.solve().value == approx(scale / 2)
