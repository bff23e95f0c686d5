"""`read`: a model from any of the formats."""

import os
from numbers import Integral
from pathlib import Path

from .._errors import ModelError
from .case import parse_case
from .commitment import Commitment
from .linear import linear_model
from .lp import parse_lp
from .mps import parse_mps
from .named import FileModel
from .smps import SUFFIXES, companions, smps_model
from .text import FileError, beside, load, plain_name

_FORMATS = {".mps": "MPS", ".qps": "MPS", ".lp": "LP", ".json": "pglib-uc", ".smps": "SMPS"}
_FORMATS |= {suffix: "SMPS" for suffixes in SUFFIXES for suffix in suffixes if suffix not in _FORMATS}


def read(
    path: str | os.PathLike[str],
    *,
    dec: str | os.PathLike[str] | None = None,
    stoch: str | os.PathLike[str] | None = None,
    samples: int | None = None,
    seed: int = 0,
    robust: bool = False,
) -> FileModel:
    """The model in an MPS (.mps), LP (.lp), SMPS (.cor, .smps) or pglib-uc (.json) file, compressed or not.

    The model's `variables` go by the file's names, and so do `result[name]` and `result.prices[name]`.

    dec: for MPS and LP, a GCG decomposition; by default the one beside the model, else it is detected.
    stoch: for SMPS, the stochastic file; by default the one beside the core.
    samples, seed: for SMPS, draw so many scenarios (a stage) in place of listing them all.
    robust: for pglib-uc, pay for the imbalance on the worst path of loads in place of meeting the forecast.
    """
    path = Path(path).expanduser()
    if not os.path.exists(path):
        raise FileError(path, "there is no such file")
    suffix = plain_name(path).suffix.lower()
    if suffix not in _FORMATS:
        hint = (
            "give the model, and this file as dec"
            if suffix == ".dec"
            else "it must be .mps, .lp, .cor or .json"
        )
        raise FileError(path, f"the suffix tells the format; {hint}")
    staged = (
        suffix == ".mps" and not dec and beside(path, SUFFIXES[1]) and (stoch or beside(path, SUFFIXES[2]))
    )
    form = "SMPS" if staged else _FORMATS[suffix]
    for option, given, forms in (
        ("dec", dec is not None, ("MPS", "LP")),
        ("stoch", stoch is not None, ("SMPS",)),
        ("samples", samples is not None, ("SMPS",)),
        ("robust", robust, ("pglib-uc",)),
    ):
        if given and form not in forms:
            raise FileError(
                path, f"the option {option} is for {' and '.join(forms)} files, and this is {form}"
            )
    for option, value, least in (("samples", 1 if samples is None else samples, 1), ("seed", seed, 0)):
        if not isinstance(value, Integral) or value < least:
            raise ModelError(f"{option} must be a whole number, at least {least}; got {value!r}")

    if form == "SMPS":
        return smps_model(
            companions(path, suffix, Path(stoch).expanduser() if stoch else None), samples, seed
        )
    source = load(path)
    if form == "pglib-uc":
        model = Commitment(parse_case(source), robust)
        model._caution(*source.notes)
        return model
    table = parse_lp(source) if form == "LP" else parse_mps(source).table
    blocks = Path(dec).expanduser() if dec else beside(path, (".dec",))
    return linear_model(source, table, load(blocks) if blocks else None)
