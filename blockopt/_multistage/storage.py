"""A policy as lists of plain arrays, and the way back. A change to this layout needs a new result format."""

from dataclasses import fields
from typing import Any

import scipy.sparse as sp

from .._program import Cone, Conic, Sparse
from .._program.template import Slopes, Template
from .approximations import Cuts, Points
from .horizon import Period, Transitions
from .policy import StagewisePolicy

_MATRICES = ("matrix", "cone_matrix")


def packed_policy(policy: StagewisePolicy) -> dict[str, Any]:
    return {
        "periods": [_packed_period(period) for period in policy.periods],
        "transitions": [table._asdict() for table in policy.transitions],
        "cuts": [[cuts.rows for cuts in stage] for stage in policy.cuts],
        "points": policy.points and [[points._asdict() for points in stage] for stage in policy.points],
    }


def unpacked_policy(saved: dict[str, Any]) -> StagewisePolicy:
    return StagewisePolicy(
        [_unpacked_period(period) for period in saved["periods"]],
        [Transitions(**table) for table in saved["transitions"]],
        [
            [Cuts.first(rows.shape[1] - 2, False)._replace(rows=rows) for rows in stage]
            for stage in saved["cuts"]
        ],
        saved["points"] and [[Points(**points) for points in stage] for stage in saved["points"]],
    )


def packed_matrix(matrix: Sparse) -> list[Any]:
    return [matrix.data, matrix.indices, matrix.indptr, [int(size) for size in matrix.shape]]


def unpacked_matrix(saved: list[Any]) -> Sparse:
    matrix = sp.csr_array(tuple(saved[:3]), tuple(saved[3]))
    matrix.check_format()
    return matrix


def _packed_period(period: Period) -> dict[str, Any]:
    template = period.template
    problem = {field.name: getattr(template.base, field.name) for field in fields(Conic)}
    problem |= {name: packed_matrix(problem[name]) for name in _MATRICES}
    slopes = [template.cost, template.rows, template.cone_rows]
    plain = {field.name: getattr(period, field.name) for field in fields(Period)}
    return plain | {"template": [problem, template.data_size, slopes]}


def _unpacked_period(saved: dict[str, Any]) -> Period:
    problem, data_size, slopes = saved["template"]
    problem = problem | {name: unpacked_matrix(problem[name]) for name in _MATRICES}
    base = Conic(**problem | {"cones": tuple(Cone(*cone) for cone in problem["cones"])})
    fields: dict[str, Any] = saved | {
        "template": Template(base, data_size, *(Slopes(*each) for each in slopes))
    }
    return Period(**fields)
