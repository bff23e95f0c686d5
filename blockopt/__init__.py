"""Block-structured, robust and stochastic optimization on CVXPY."""

from importlib import import_module
from types import ModuleType

from . import methods
from ._compiler.cvxpy_set import Set
from ._compiler.uncertain import Uncertain
from ._errors import ModelError, SolverError
from ._files import extensive_form, read, write
from ._language.block import Block
from ._language.decompose import decompose
from ._language.model import Model
from ._language.stage import Stage
from ._program import Answer
from ._results import Result
from ._sets import Box, Budget, Ellipsoid, NormBall, Polyhedron, Scenarios, StateSpace, UncertaintySet
from ._stochastic import Ambiguity, CVaR, Divergence, Expectation, Moments, Wasserstein, WorstCase

__version__ = "0.1.0"

__all__ = [
    "Ambiguity",
    "Answer",
    "Block",
    "Box",
    "Budget",
    "CVaR",
    "Divergence",
    "Ellipsoid",
    "Expectation",
    "Model",
    "ModelError",
    "Moments",
    "NormBall",
    "Polyhedron",
    "Result",
    "Scenarios",
    "Set",
    "SolverError",
    "Stage",
    "StateSpace",
    "Uncertain",
    "UncertaintySet",
    "Wasserstein",
    "WorstCase",
    "decompose",
    "extensive_form",
    "methods",
    "read",
    "write",
]


def __getattr__(name: str) -> ModuleType:
    """`blockopt.plot` loads on first use, since it needs matplotlib."""
    if name == "plot":
        return import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
