"""An infeasible file is told by its own rows, columns and scenarios."""

import pytest

import blockopt as bo
from tests.files.samples import CORE, STOCH, save, save_smps

SITES = """Minimize
 2 x + 3 y + 4 u + 9 v
Subject To
 east: x + y <= 8
 west: u + v <= 8
 mix: u - v <= 50
 quota: u + v >= 7
 first: x + u >= 10
End
"""
DEC = "NBLOCKS 2\nBLOCK 7\nwest mix quota\nBLOCK 3\neast\n"
OWED = CORE.replace(" L  demand", " E  demand")


def message(path):
    result = bo.read(path).solve()
    assert result.status == "infeasible"
    return result.message


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (">= 7", ">= 9", ["'block 7'", ": west, quota."]),
        ("u + v >= 7\n first: x + u >= 10", "2 u + 2 v = 7\n first: x + u >= 1\nGeneral\n u v", ["quota"]),
        (">= 10", ">= 99", ["first"]),
        ("End", "Bounds\n 4 <= v <= 2\nEnd", ["v must be at least 4 and at most 2"]),
        ("End", "Bounds\n 4 <= idle <= 2\nEnd", ["idle must be"]),
        ("End", "Bounds\n 0.2 <= y <= 0.8\nGeneral\n y\nEnd", ["y must be an integer"]),
    ],
)
def test_rows_and_columns_are_named(tmp_path, old, new, words):
    save(tmp_path, "sites.dec", DEC)
    found = message(save(tmp_path, "sites.lp", SITES.replace(old, new)))
    assert all(word in found for word in words), found


@pytest.mark.parametrize(
    ("core", "stoch", "words"),
    [
        (OWED, STOCH.replace("demand    30", "demand    60"), "in scenario 'busy'."),
        (OWED, "STOCH\nINDEP\n rhs demand 10 .5\n rhs demand 60 .5\nENDATA", "with rhs demand = 60."),
        (CORE.replace("budget    50", "budget    -1"), STOCH, ": budget."),
        (CORE.replace("ENDATA", " LO bnd dump 50\nENDATA"), STOCH, "dump must be at least 50"),
    ],
)
def test_smps_names_are_used(tmp_path, core, stoch, words):
    assert words in message(save_smps(tmp_path, stoch, core))
