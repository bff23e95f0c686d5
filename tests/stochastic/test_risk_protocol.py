"""A risk measure that has only weights gives the answers of the built-in one with the same weights."""

import numpy as np
import pytest

import blockopt as bo
from tests.stochastic.models import Plant, check


class Tail:
    def weights(self, costs, probabilities):
        return bo.CVaR(0.6).weights(costs, probabilities)


@pytest.mark.parametrize(
    ("first", "later", "cuts", "counts"),
    [
        ("continuous", "continuous", None, (6,)),
        ("continuous", "continuous", "single", (6,)),
        ("binary", "binary", None, (6,)),
        ("integer", "integer", None, (4,)),
        ("continuous", "continuous", None, (2, 2)),
    ],
)
def test_weights_alone_are_enough(first, later, cuts, counts):
    model = Plant(3, first, later, Tail(), counts).model(cuts=cuts)
    assert "monolith" not in model.explain().routes
    check(model.solve(gap=1e-6), Plant(3, first, later, bo.CVaR(0.6), counts).optimum())


def test_weights_alone_have_no_extensive_form():
    with pytest.raises(bo.ModelError, match="Tail of stage 2 is known only by its weights"):
        bo.extensive_form(Plant(3, risk=Tail()).model())


def test_weights_must_be_a_distribution():
    class Doubled:
        def weights(self, costs, probabilities):
            return 2 * np.asarray(probabilities)

    with pytest.raises(bo.ModelError, match=r"Doubled\.weights must return 6 nonnegative weights"):
        Plant(3, risk=Doubled()).model().solve()
