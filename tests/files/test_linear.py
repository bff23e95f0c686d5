"""Models read from MPS and LP files, against HiGHS on the same files."""

import gzip

import highspy
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from tests.files.samples import DEC, LP, MPS, highs_optimum, highs_reading, save

CONTINUOUS = """Minimize
 2 x + 3 y + 4 u + 9 v + {}
Subject To
 east: x + y <= 8
 west: u + v <= 8
 first: x + u >= 10
 second: y + v >= 3
End
"""
TWO_SITES = "NBLOCKS 2\nBLOCK 1\neast\nBLOCK 2\nwest\n"
SEMICONTINUOUS = MPS.replace("0.5\n UP bnd       bulk1     4", "3.5\n SC bnd       bulk1     4").replace(
    " UP bnd       lots1     3", " SI bnd       lots1     3\n LO bnd       lots1     2"
)


@pytest.mark.parametrize(
    ("name", "text", "dec"),
    [
        ("given.mps", MPS, DEC),
        ("detected.mps", MPS, None),
        ("detected.lp", LP, None),
        ("no blocks.mps", MPS, "NBLOCKS 0"),
        ("master columns.mps", MPS, "NBLOCKS 1\nBLOCK 1\ncap1"),
        ("linking columns.mps", MPS, "NBLOCKS 3\nBLOCK 1\ncap1\nBLOCK 2\nfloor1\nmix2\nBLOCK 3\ndemand"),
        (
            "empty row.mps",
            MPS.replace(" G  quota", " G  quota\n G  idle"),
            DEC.replace("MASTER", "idle\nMASTER"),
        ),
        ("semi-continuous.mps", SEMICONTINUOUS, DEC),
        ("semi-continuous and linking.mps", SEMICONTINUOUS, "NBLOCKS 2\nBLOCK 1\ncap1\nBLOCK 2\ndemand"),
        ("squares.lp", CONTINUOUS.format("[ 2 x^2 + 2 x * y + y^2 + 3 v^2 ] / 2"), TWO_SITES),
        ("squares across.lp", CONTINUOUS.format("[ x^2 - 2 x * u + u^2 ] / 2"), TWO_SITES),
    ],
    ids=lambda value: value if value and "\n" not in value else "",
)
def test_the_optimum_is_that_of_highs_and_the_solution_goes_by_name(tmp_path, name, text, dec):
    path = save(tmp_path, name, text)
    model = bo.read(path, dec=dec and save(tmp_path, "blocks.dec", dec))
    result = model.solve(gap=1e-7)
    assert result.status == "optimal"
    assert result.value == approx(highs_optimum(path), rel=1e-6)
    highs = highs_reading(path)
    assert list(model.variables) == highs.getLp().col_names_
    for column, variable in enumerate(model.variables):
        assert result[variable] == model.variables[variable].value
        highs.changeColIntegrality(column, highspy.HighsVarType.kContinuous)
        highs.changeColBounds(column, result[variable] - 1e-6, result[variable] + 1e-6)
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    assert highs.getObjectiveValue() == approx(result.value, rel=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_any_decomposition_gives_the_same_optimum(tmp_path, seed):
    rng = np.random.default_rng(seed)
    rows, blocks = (
        rng.permutation(["cap1", "floor1", "mix2", "band2", "demand", "quota"]),
        rng.integers(4, size=6),
    )
    used = sorted(set(blocks) - {0})
    dec = f"NBLOCKS {len(used)} " + " ".join(
        f"BLOCK {block} " + " ".join(rows[blocks == block]) for block in used
    )
    path = save(tmp_path, "plants.mps", SEMICONTINUOUS if seed % 2 else MPS)
    assert bo.read(path, dec=save(tmp_path, "any.dec", dec)).solve(gap=1e-7).value == approx(
        highs_optimum(path)
    )


def test_prices_go_by_row_name(tmp_path):
    save(tmp_path, "sites.dec", TWO_SITES)
    result = bo.read(save(tmp_path, "sites.lp", CONTINUOUS.format(0))).solve()
    assert result.prices == approx({"first": 4, "second": 5}, abs=1e-4)


def test_a_model_that_was_read_takes_further_constraints(tmp_path):
    model = bo.read(save(tmp_path, "sites.lp", CONTINUOUS.format(0)))
    assert model.solve().value == approx(39)
    model.couple(model.variables["v"] >= 1)
    assert model.solve().value == approx(43)


@pytest.mark.parametrize("dec", ["plants.dec", "plants.mps.dec", "plants.DEC"])
def test_a_dec_file_beside_the_model_is_found(tmp_path, dec):
    save(tmp_path, dec, DEC)
    assert (
        f"that of {dec}".lower()
        in bo.read(save(tmp_path, "plants.mps.gz", gzip.compress(MPS.encode()))).explain().lower()
    )


def test_a_model_without_structure_says_so(tmp_path):
    model = bo.read(save(tmp_path, "dense.lp", "max x + y\nst\n x + 2 y <= 4\n 3 x + y <= 6\nend"))
    assert "solved as a monolith" in model.explain()
    assert model.solve().value == approx(2.8)


def test_crossed_bounds_are_infeasible(tmp_path):
    assert (
        bo.read(save(tmp_path, "crossed.lp", LP.replace("c2 >= 0", "3 <= c2 <= 1"))).solve().status
        == "infeasible"
    )


def test_an_infeasible_row_is_named(tmp_path):
    save(tmp_path, "short.dec", TWO_SITES)
    result = bo.read(save(tmp_path, "short.lp", CONTINUOUS.format(0).replace(">= 10", ">= 99"))).solve()
    assert result.status == "infeasible" and "first" in result.message


def test_a_nonconvex_objective_is_refused(tmp_path):
    with pytest.raises(bo.ModelError, match=r"saddle\.lp: .* not convex in '[xy]'"):
        bo.read(save(tmp_path, "saddle.lp", CONTINUOUS.format("[ x^2 + 4 x * y + y^2 ] / 2")))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("model.txt", {}, "suffix tells the format"),
        ("model.dec", {}, "give the model"),
        ("model.lp", {"robust": True}, "robust is for pglib-uc"),
        ("model.lp", {"samples": 3}, "samples is for SMPS"),
        ("model.lp", {"dec": "absent.dec"}, "absent.dec: No such file"),
        ("model.cor", {}, r"needs a \.tim file"),
        ("model.cor", {"samples": 0}, "at least 1"),
    ],
)
def test_a_request_that_does_not_fit_is_refused(tmp_path, name, options, message):
    with pytest.raises(bo.ModelError, match=message):
        bo.read(save(tmp_path, name, LP), **options)
