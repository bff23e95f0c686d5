import dataclasses
import signal

import pytest

from blockopt._plan import THRESHOLDS


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_works():
    """A shell starts a background job with SIGINT ignored, and the job's own processes would inherit that."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture
def thresholds():
    """The planner's table of thresholds. What a test sets in it is undone afterwards."""
    defaults = dataclasses.asdict(THRESHOLDS)
    yield THRESHOLDS
    for name, value in defaults.items():
        setattr(THRESHOLDS, name, value)
