"""The solvers by name, and the order in which they are tried."""

import math
from importlib import import_module

from .._errors import ModelError
from .._program import Conic, Run
from .backend import Backend, Request
from .backends import clarabel, ecos, gurobi, highs, scip, scs

BACKENDS: dict[str, Backend] = {
    "highs": highs,
    "clarabel": clarabel,
    "ecos": ecos,
    "scs": scs,
    "scip": scip,
    "gurobi": gurobi,
}


def installed(name: object) -> str:
    """The registry's spelling of a solver's name, once that solver is known to be there."""
    if not isinstance(name, str) or (key := name.lower()) not in BACKENDS:
        raise ModelError(
            f"Unknown solver {name!r}. Choose one of {', '.join(BACKENDS)}, or None for the default."
        )
    try:
        import_module(package := BACKENDS[key].ABILITIES.package)
    except ImportError as error:
        raise ModelError(
            f'solver={key!r} needs the package {package}: pip install "blockopt[{key}]"'
        ) from error
    return key


def candidates(problem: Conic, request: Request) -> list[Backend]:
    """The solvers that take `problem` as it is: the run's, and then the default ones, fastest first."""
    needs, integer = {cone.kind for cone in problem.cones} | {"linear"}, problem.integer.any()
    needs |= {"quadratic"} if problem.curvature.any() else set()
    ranks, solver = {}, request.run.solver if request.run else None
    for name, backend in BACKENDS.items():
        can = backend.ABILITIES
        if needs <= (can.integer if integer else can.continuous) and (can.rank or name == solver):
            ranks[name] = can.rank(problem, request) if can.rank and name != solver else -math.inf
    return [BACKENDS[name] for name in sorted(ranks, key=ranks.__getitem__)]


def searches(problem: Conic, run: Run) -> bool:
    """Whether the run names a solver that takes this integer problem in its own branch-and-cut."""
    return bool(
        run.solver and problem.integer.any() and BACKENDS[run.solver] in candidates(problem, Request(run))
    )
