"""Reporting a problem that no solver could handle, with a file to inspect."""

import os
import tempfile
from dataclasses import fields

import numpy as np
import scipy.sparse as sp

from .._errors import SolverError
from .._program import Conic
from .backends.highs import load


def _write(problem: Conic) -> str:
    handle, path = tempfile.mkstemp(".mps" if problem.is_linear else ".npz", "blockopt-")
    os.close(handle)
    if problem.is_linear:
        load(problem).writeModel(path)
        return path
    arrays = {"version": np.array(1), "cones": np.array([str(cone) for cone in problem.cones])}
    for field in fields(problem):
        value = getattr(problem, field.name)
        if sp.issparse(value):
            arrays |= {f"{field.name}_{part}": getattr(value, part) for part in ("data", "indices", "indptr")}
        elif field.name != "cones":
            arrays[field.name] = value
    np.savez(path, allow_pickle=False, **arrays)
    return path


def failure(what: str, problem: Conic) -> SolverError:
    try:
        where = f"The problem as last posed is in {_write(problem)}."
    except OSError as error:
        where = f"The problem could not be written to a file ({error})."
    return SolverError(
        f"Every solver failed on {what}; that does not show it to be infeasible. {where} Likely causes: "
        "coefficients that span many orders of magnitude, or variables that lack bounds."
    )
