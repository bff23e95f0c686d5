"""The MPS, LP and DEC parsers, against HiGHS's reading where it has one."""

import math
from pathlib import Path

import pytest

from blockopt._errors import ModelError
from blockopt._files.dec import parse_dec
from blockopt._files.lp import parse_lp
from blockopt._files.mps import parse_mps
from blockopt._files.text import Source
from tests.files.samples import DEC, LP, MPS, contents, highs_contents, highs_reading, save


def mps(text):
    return parse_mps(Source(Path("model.mps"), text)).table


def lp(text):
    return parse_lp(Source(Path("model.lp"), text))


def dec(text):
    return parse_dec(Source(Path("model.dec"), text), mps(MPS))


def line_of(text, piece):
    return text[: text.index(piece)].count("\n") + 1


@pytest.mark.parametrize(
    "text",
    [
        MPS,
        MPS.replace("OBJSENSE\n    MAX", "OBJSENSE MAX"),
        MPS.replace("    rhs   ", " " * 10).replace(" bnd", "    "),
        MPS.replace("ENDATA", "QUADOBJ\n bulk1 bulk1 -2\n bulk1 make2 1\n make2 make2 -3\nENDATA"),
        MPS.replace("ENDATA", "QMATRIX\n bulk1 bulk1 -2\n bulk1 make2 1\n make2 bulk1 1\nENDATA"),
    ],
    ids=["free", "sense in the heading", "unnamed vectors", "QUADOBJ", "QMATRIX"],
)
def test_mps_is_read_as_highs_reads_it(tmp_path, text):
    assert contents(mps(text)) == highs_contents(save(tmp_path, "model.mps", text))


def test_names_in_fixed_columns_may_hold_blanks():
    table = mps(MPS.replace("bulk1 ", "bulk 1").replace("cap1 ", "cap 1").replace("cap1\n", "cap 1\n"))
    assert "bulk 1" in table.columns and "cap 1" in table.rows
    assert contents(table)[2:] == contents(mps(MPS))[2:]


@pytest.mark.parametrize(
    "text",
    [
        LP,
        LP.replace("Maximize\n", "MIN ").replace("Subject To", "s.t.").replace("Binary", "bin"),
        LP.replace("-1 <= spare <= 1.5", "spare free").replace("c2 >= 0", "-inf <= c2 <= +infinity"),
        LP.replace("+ 7", "+ [ -2 spare^2 + 2 spare * c1 - 3 c1 ^ 2 ] / 2"),
        LP.replace("4 a1 + 3 b1", "4a1+3b1+a1").replace("c1 <= 2", "c1 = 2"),
    ],
    ids=["plain", "short keywords", "free variables", "quadratic", "no blanks"],
)
def test_lp_is_read_as_highs_reads_it(tmp_path, text):
    assert contents(lp(text)) == highs_contents(save(tmp_path, "model.lp", text))


@pytest.mark.parametrize(("name", "parse"), [("copy.mps", mps), ("copy.lp", lp)])
def test_what_highs_writes_is_read_back(tmp_path, name, parse):
    highs_reading(save(tmp_path, "model.mps", MPS)).writeModel(str(tmp_path / name))
    assert contents(parse((tmp_path / name).read_text())) == highs_contents(tmp_path / name)


def test_lp_forms_of_other_writers():
    table = lp(
        "\\* a block\n comment *\\\nminimize\n x[0,1] + 2 gen\nsubject to\n"
        " band[1]: -1 <= x[0,1] - gen + 1 <= 4\n 3 =< gen\n c2: gen + 2 > 0\n none: 0 <= 1\n"
        "generals\n gen\nend"
    )
    assert (table.columns, table.rows) == (["x[0,1]", "gen"], ["band[1]", "c2_", "c2", "none"])
    assert table.problem.row_lower.tolist() == [-2, 3, -2, -math.inf]
    assert table.problem.row_upper.tolist() == [3, math.inf, math.inf, 1]
    assert table.problem.integer.tolist() == [False, True]


def test_conventions_on_which_readers_differ_are_noted():
    text = MPS.replace(" MI bnd       debt1\n", "").replace("debt1     1\n", "debt1     -1D0\n")
    table = parse_mps(source := Source(Path("model.mps"), text)).table
    debt, problem = table.columns.index("debt1"), table.problem
    assert (problem.lower[debt], problem.upper[debt], problem.upper[0]) == (-math.inf, -1, 1)
    assert source.notes == [
        "model.mps: an integer column without any bound is read as binary ('open1').",
        "model.mps: a column with only a negative upper bound has no lower one ('debt1').",
    ]


def test_a_sense_in_a_comment_is_noted():
    source = Source(Path("model.mps"), "*SENSE:Maximize\n" + MPS.replace("OBJSENSE\n    MAX\n", ""))
    assert not parse_mps(source).table.maximize and "OBJSENSE MAX" in source.notes[-1]


@pytest.mark.parametrize(
    ("text", "blocks", "unlisted"),
    [
        (DEC, [0, 0, 1, 1, -1, -1], 0),
        (DEC.replace("\n2\n", " 2\n").replace("BLOCK 2", "block 0"), [0, 0, 1, 1, -1, -1], 0),
        ("By hand\n" + DEC + "LINKINGVARS\nBLOCKVARS 1\nopen1\nSTATICVARS\n", [0, 0, 1, 1, -1, -1], 0),
        (DEC.replace("\n2\n", " 3\n").replace("MASTER", "BLOCK 3\nMASTER"), [0, 0, 1, 1, -1, -1], 0),
        (DEC.replace("floor1\n", ""), [0, -1, 1, 1, -1, -1], 1),
        ("INCOMPLETE 1\n" + DEC.replace("floor1\n", ""), [0, 0, 1, 1, -1, -1], 0),
        ("CONSDEFAULTMASTER 0\nNBLOCKS 0\nMASTERCONSS demand quota", [0, 0, 1, 1, -1, -1], 0),
        ("INCOMPLETE 1\n" + DEC.replace("quota\n", ""), [0, 0, 1, 1, -1, -1], 1),
    ],
)
def test_dec_gives_each_row_its_block(text, blocks, unlisted):
    found = dec(text)
    assert (found.of_row.tolist(), found.unlisted) == (blocks, unlisted)
    assert len(found.numbers) >= 2


@pytest.mark.parametrize(
    ("parse", "old", "new", "cause"),
    [
        (mps, "profit    1.5", "profit    1,5", "'1,5'; write decimals with a point"),
        (mps, "profit    1.5", "profit    nan", "expected a number"),
        (mps, "profit    1.5", "profit    1_5", "expected a number"),
        (mps, "profit    1.5", "profit    inf", "finite"),
        (mps, "make2     quota", "make2     qoota", "'qoota' is not declared"),
        (mps, "make2     quota", "make2     band2", "already given"),
        (mps, " G  quota", " G  demand", "declared twice"),
        (mps, " G  quota", " X  quota", "N, L, G or E"),
        (mps, "rhs       quota", "other     quota", "second vector"),
        (mps, "rhs       quota     2", "rhs       quota     1e30", "cannot be \\+infinity"),
        (mps, " FR bnd", " XX bnd", "type of bound"),
        (mps, " FR bnd       swap2", " UP bnd       3", "column and value"),
        (mps, " FR bnd       swap2", " UP bnd       bulk1     9", "'bulk1' two values"),
        (mps, " FR bnd       swap2", " BV other     bulk1", "changes the type of 'bulk1'"),
        (mps, " UP bnd       bulk1     4", " SC bnd       bulk1     1e30", "finite bounds"),
        (mps, "rhs       quota     2", "rhs       profit    2", "'profit' two values"),
        (mps, "    make2     quota     1", "RHS quota 1", "heading or data"),
        (mps, "    rhs       quota", "RHS qoota", "'qoota' is not declared"),
        (mps, "'INTEND'", "'INTORG'", "INTEND"),
        (mps, "RANGES", "RANGEZ", "known section"),
        (mps, "RANGES", "SOS", "special ordered sets are not supported"),
        (mps, "RANGES", "QCMATRIX cap1", "quadratic constraints are not supported"),
        (mps, "    MAX", "    MOST", "MIN or MAX"),
        (lp, "Maximize", "Maximise_profit", "expected Minimize or Maximize"),
        (lp, "3 b1 + 2 c1", "3 b1 2 c1", "found '2'"),
        (lp, "3 b1 + 2 c1", "3,5 b1 + 2 c1", "found ','"),
        (lp, "a1 + a2 <= 1", "a1 <= 1 - a2", "left of the comparison"),
        (lp, "a1 + a2 <= 1", "0 <= a1 + a2 >= 1", "both"),
        (lp, "a1 + a2 <= 1", "a1 = 1 -> a2 = 0", "indicator"),
        (lp, "a1 + a2 <= 1", "[ a1 ^ 2 ] <= 1", "quadratic constraints"),
        (lp, " once_b", " \\* off *\\ once_b", "readers differ on whether a comment ends"),
        (lp, " a2 b2\n", " a2 b2 c1\n", "'c1' is binary but has wider bounds"),
        (lp, "General", "SOS s1: S1:: c1:1", "'SOS' is not supported"),
        (lp, "c1 <= 2", "c1 <= two", "expected a number"),
        (dec, "mix2", "mix3", "no row 'mix3'"),
        (dec, "mix2", "cap1", "two places"),
        (dec, "BLOCK 2", "BLOCK two", "whole number"),
        (dec, "MASTERCONSS", "LINKINGVARS demand", "no variable 'demand'"),
    ],
)
def test_a_fault_gets_its_file_line_and_cause(parse, old, new, cause):
    clean = {mps: MPS, lp: LP, dec: DEC}[parse]
    with pytest.raises(ModelError, match=rf"^model\.{parse.__name__}, line {line_of(clean, old)}: .*{cause}"):
        parse(clean.replace(old, new, 1))


@pytest.mark.parametrize("parse", [mps, lp, dec])
def test_no_truncated_file_passes(parse):
    clean = {mps: MPS, lp: LP, dec: DEC[: DEC.index("band2")]}[parse]  # later rows of a .dec are optional
    for length in range(1, len(clean.rstrip())):
        with pytest.raises(ModelError, match=r"line \d+"):
            parse(clean[:length])


def test_nothing_may_follow_the_end():
    with pytest.raises(ModelError, match="after ENDATA"):
        mps(MPS + "QUADOBJ\n bulk1 bulk1 -2\n")
    with pytest.raises(ModelError, match="after End"):
        lp(LP + "late: a1 <= 0\n")
