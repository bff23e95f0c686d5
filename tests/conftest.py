import dataclasses

import pytest

from blockopt._plan import THRESHOLDS


@pytest.fixture
def thresholds():
    """The planner's table of thresholds. What a test sets in it is undone afterwards."""
    defaults = dataclasses.asdict(THRESHOLDS)
    yield THRESHOLDS
    for name, value in defaults.items():
        setattr(THRESHOLDS, name, value)
