"""The forms in which other programs and people write one small model, whose optimum is 14."""

import pytest
from pytest import approx

import blockopt as bo
from tests.files.samples import highs_optimum, save

MPS = """NAME          plants
ROWS
 N  cost
 G  need
COLUMNS
    x         cost      3              need      1
    y         cost      5              need      1
RHS
    rhs       need      4
BOUNDS
 UP bnd       x         3
ENDATA
"""
LP = "Minimize\n cost: 3 x + 5 y\nSubject To\n need: x + y >= 4\n cap: x <= 3\nEnd\n"
SPACED = MPS.replace(" x  ", " x 1")
NUMBERED = "".join(f"{line:72}PL{number:06}\n" for number, line in enumerate(MPS.splitlines()))
LAZY = "LAZYCONS\n L cap\nCOLUMNS\n x cap 1"


def solve(folder, text):
    path = save(folder, "plants.mps" if "COLUMNS" in text else "plants.lp", text)
    return path, bo.read(path).solve()


@pytest.mark.parametrize(
    "text",
    [
        MPS.replace(" rhs  ", " *RHS*"),
        MPS.replace(" x ", " *x "),
        MPS.replace(" x ", " $x "),
        MPS.replace(" x ", " x\xa0a "),
        MPS.replace("cost", "MARKER"),
        MPS.replace("need      4", "need 4\n rhs2 need 9"),
        MPS.replace("    y   ", " y cost 0\n    y   "),
        MPS.replace("ENDATA", " BV bnd spare\nSOS\nENDATA"),
        MPS.replace("ENDATA", " SC bnd y 1e30\nENDATA"),
        MPS.replace("COLUMNS", LAZY).replace("BOUNDS\n UP bnd       x ", " rhs cap"),
        "\n".join(map(str.strip, MPS.replace("rhs", "RHS").splitlines())),
        SPACED.replace("need      4", "need      4.000000000000000e0"),
        *(LP.replace(" x", f" {name}") for name in ("st", "end", "bin", "max", "int", ".x")),
        *(LP.replace(" cap:", f"{name}:\n") for name in ("end", "bounds", " gen")),
        LP.replace(" cap:", " cap\n:"),
        LP.replace("cap:", "need:"),
        LP.replace("cap:", "none: <= 5\n"),
        LP.replace("cap: x <= 3", "none: 0 <= 5\n - x >= -3"),
        LP.replace("5 y", "5 y + [ 0 x ^ 2.0 ] / 2.0"),
    ],
)
def test_what_highs_reads_is_read_alike(tmp_path, text):
    path, result = solve(tmp_path, text)
    assert result.value == approx(14) == highs_optimum(path)


@pytest.mark.parametrize(
    "text",
    [
        MPS.replace("RHS", "RHS rhs").replace("ROWS", "ROWS of the plan").replace("ENDATA", "ENDATA plants"),
        MPS.replace("ROWS", "OBJSEN\n MIN\nROWS"),
        MPS.replace("x         3", "x 3 $cap").replace("G  need", "G need $ of steel"),
        MPS.replace("need", "$need"),
        SPACED.replace("5              need", "5              $ per tonne of raw steel\n    y         need"),
        NUMBERED,
        *(LP.replace("need:", f"{name}:") for name in ("need[0,-1]", "need(0,-1)", "supply-demand")),
        LP.replace(" x", " x(0,-1)"),
        LP.replace("Subject To", "Subject\nTo"),
        LP.replace("Subject To", "Subject To:"),
        LP.replace(" cap:", "Lazy Constraints\n cap:"),
        LP.replace("End", "int x Binaries\nSOS\nEnd"),
    ],
)
def test_forms_that_highs_does_not_read(tmp_path, text):
    _, result = solve(tmp_path, text)
    assert result.value == approx(14) and not result.notes


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("Plants\n" + MPS, "line 1: text before the first section"),
        (MPS + "Name of the author\ncost 14\n", r"line 13: text after ENDATA is skipped (2 in all)"),
        (MPS.replace("RHS", "  * y cost 1 need 1\nRHS"), "line 8: an indented line that begins with *"),
        (MPS.replace("ENDATA", " UP bnd yy 0\nENDATA"), "line 12: a column that is not under COLUMNS"),
        (MPS.replace("BOUNDS", "RANGES\n rng cost 1\nBOUNDS"), "line 11: RANGES has no effect"),
        ("Plants of the north\n" + LP, "line 1: text before the objective"),
        (LP + "Written by hand\n", "line 7: text after End"),
        (LP.replace(" cap", "\\* once:\n old: x <= 1\n*\\\n cap"), "line 6: a comment"),
        (LP.replace("End", "General\n z\nEnd"), "line 7: a variable has a type but no use ('z')"),
    ],
)
def test_what_is_skipped_or_guessed_is_noted(tmp_path, text, note):
    _, result = solve(tmp_path, text)
    assert result.value == approx(14) and note in result.notes[0]


@pytest.mark.parametrize("name", ["bin", "gen", "bounds", "end", "st", "max", "semi"])
@pytest.mark.parametrize(("heading", "optimum"), [("Binaries", 3.5), ("Generals", 4.5)])
@pytest.mark.parametrize("indent", ["", " "])
def test_a_variable_named_like_a_heading_keeps_its_type(tmp_path, name, heading, optimum, indent):
    text = f"Maximize\n.profit: 2 {name} + x\nSubject To\n.{name} + x <= 2.5\n{heading}\n.{name}\nEnd\n"
    text = text.replace("\n.", "\n" + indent)
    if indent or name in ("end", "max"):
        assert solve(tmp_path, text)[1].value == approx(optimum)
    else:
        with pytest.raises(bo.ModelError, match=f"line 6: '{name}' may be a heading or the variable"):
            solve(tmp_path, text)


def test_an_objective_of_one_variable_named_like_a_heading(tmp_path):
    assert solve(tmp_path, "Minimize\n gen\nSubject To\n gen >= 2.5\nEnd")[1].value == approx(2.5)
