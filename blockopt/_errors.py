"""The exceptions that blockopt raises."""

from typing import Any


class ModelError(ValueError):
    """A mistake in a model, an option or an input file. The message names the cause and a way out.

    If that came to light only during a solve, `result` holds the best solution and bound found until then.
    """

    __module__ = "blockopt"
    result: Any = None


class SolverError(RuntimeError):
    """A solver or a user's oracle failed, and so did every other way of getting its answer.

    `result` holds the best solution and bound found before the failure. From `solve_family` it lists the
    results of the members so far, and last that of the one that failed.
    """

    __module__ = "blockopt"
    result: Any = None
