"""ECOS: an interior point method for second-order and exponential cones.

It has no time limit, and takes over Ctrl-C while it runs, so it is tried only after Clarabel.
"""

import signal

import ecos
import numpy as np

from ..._program import Builder, Conic
from ..backend import Abilities, Request
from ..solution import Solution
from .standard_form import StandardForm

ABILITIES = Abilities("ecos", {"linear", "quadratic", "soc", "exp"}, set(), rank=lambda *_: 3)


def solve(problem: Conic, request: Request) -> Solution:
    posed = problem
    if len(curved := np.flatnonzero(problem.curvature)):
        builder = Builder()
        builder.embed(problem.but(curvature=np.zeros(problem.size)))
        builder.squares(curved, cost=problem.curvature[curved])
        posed = builder.build()
    form = StandardForm(posed, {"soc": lambda cone: slice(None), "exp": lambda cone: [0, 2, 1]})
    top, bottom = form.matrix[: form.zeros], form.matrix[form.zeros :]
    if not bottom.nnz or (form.zeros and not top.nnz) or form.zeros > posed.size:
        return Solution("failed")  # ECOS would crash, or fail to factor its equations
    balls = [cone.size for cone in posed.cones if cone.kind == "soc"]
    sizes = {"l": form.nonnegatives, "q": balls, "e": len(posed.cones) - len(balls)}
    equalities = (top, form.side[: form.zeros]) if form.zeros else ()
    tolerances = {"abstol": 1e-9, "reltol": 1e-9, "feastol": 1e-9}
    answer = ecos.solve(
        posed.cost, bottom, form.side[form.zeros :], sizes, *equalities, verbose=False, **tolerances
    )
    if answer["info"]["exitFlag"] == -4:  # it has caught a Ctrl-C that was meant for the program
        signal.raise_signal(signal.SIGINT)
    status = {1: "infeasible", 2: "unbounded", 11: "infeasible", 12: "unbounded"}.get(
        answer["info"]["exitFlag"], "optimal"
    )
    found = form.solution(status, answer["x"][: problem.size], np.concatenate([answer["y"], answer["z"]]))
    found.column_duals = found.column_duals[: problem.size]
    found.cone_duals = found.cone_duals[: len(problem.cone_offset)]
    return found
