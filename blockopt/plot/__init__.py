"""Pictures of models, sets and runs. Each function draws on the matplotlib Axes `ax`, or a new one, and returns it."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        'blockopt.plot needs matplotlib. Install it with: pip install "blockopt[plot]"'
    ) from error

from ._duals import dual_function, family_tree
from ._runs import costs, prices, progress
from ._sets import state_space, uncertainty_set
from ._stages import quantiles
from ._structure import structure

__all__ = [
    "costs",
    "dual_function",
    "family_tree",
    "prices",
    "progress",
    "quantiles",
    "state_space",
    "structure",
    "uncertainty_set",
]
