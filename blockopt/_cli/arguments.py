"""The commands and their options."""

import argparse
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from .._errors import ModelError

_EXIT_CODES = (
    "exit codes: 0 solved to the gap; 1 not solved (infeasible, unbounded, out of time, stalled or failed); "
    "2 bad input; 130 interrupted"
)
_FILE = "an MPS (.mps), LP (.lp), SMPS (.cor, .smps) or pglib-uc (.json) file, compressed or not"


class _ArgumentParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ModelError(f"{message}\nSee '{self.prog} --help'.")


def _path(text: str) -> Path:
    """Shells leave the ~ in --solution=~/plan.sol as it is."""
    return Path(os.path.expanduser(text))


def _between(kind: type, least: float, most: float, wanted: str) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not least <= value <= most:
            raise argparse.ArgumentTypeError(f"expected {wanted}, not {text!r}")
        return value

    return convert


_COUNT = _between(int, 1, math.inf, "a whole number from 1 on")
_SEED = _between(int, 0, math.inf, "a whole number from 0 on")
_GAP = _between(float, 0, 1, "a fraction from 0 to 1, such as 0.001 for 0.1 %")
_SECONDS = _between(float, 0, math.inf, "a number of seconds")
_UNITS = _between(int, 4, 10_000, "a whole number from 4 to 10000")


def parser() -> argparse.ArgumentParser:
    top = _ArgumentParser(
        prog="blockopt",
        description="Block-structured, robust and stochastic optimization, with certified bounds.",
        epilog=_EXIT_CODES,
    )
    top.add_argument("--version", action="version", version=f"blockopt {__version__}")
    commands = top.add_subparsers(dest="command", required=True, title="commands")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, epilog=_EXIT_CODES)

    demo = command("demo", "solve robust unit commitment on a generated fleet")
    demo.add_argument("--units", type=_UNITS, default=300, metavar="N", help="thermal units (%(default)s)")
    demo.add_argument("--seed", type=_SEED, default=0, metavar="N", help="of the fleet (%(default)s)")
    demo.add_argument("--save", type=_path, metavar="FILE", help="write the fleet as a pglib-uc case")
    _add_solving(demo)
    solve = command("solve", "solve the model in a file")
    _add_reading(solve)
    _add_solving(solve)
    explain = command("explain", "show the structure of the model in a file and the plan, without solving")
    _add_reading(explain)
    _add_planning(explain)
    return top


def _add_reading(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", type=_path, metavar="FILE", help=_FILE)
    add = command.add_argument_group("reading").add_argument
    add("--dec", metavar="FILE", help="MPS, LP: the decomposition (the .dec beside the model, else detected)")
    add("--stoch", metavar="FILE", help="SMPS: the stochastic file (the .sto beside the core)")
    add("--samples", type=_COUNT, metavar="N", help="SMPS: draw N scenarios a stage in place of listing all")
    add("--seed", type=_SEED, default=0, metavar="N", help="SMPS: the seed of the sample (%(default)s)")
    add("--robust", action="store_true", help="pglib-uc: pay for the imbalance on the worst path of loads")


def _add_planning(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("planning").add_argument
    add("--gap", type=_GAP, metavar="G", help="the relative gap to reach (1e-3 with integers, else 1e-6)")
    add(
        "--route",
        metavar="NAME",
        help="the algorithm, such as monolith or lagrangian; explain lists those that apply",
    )
    add("--solver", metavar="NAME", help="the solver for blocks, masters and the monolith, such as scip")
    add("--method", metavar="NAME", help="a dual method, such as proximal")
    add("--relax", action="store_true", help="solve the convexified problem and stop")


def _add_solving(command: argparse.ArgumentParser) -> None:
    _add_planning(command)
    add = command.add_argument_group("solving").add_argument
    add("--time-limit", type=_SECONDS, metavar="S", help="in seconds, reading included")
    add("--workers", type=_COUNT, metavar="N", help="threads (one a core)")
    add("--scheduler", metavar="ADDRESS", help="solve on the workers of the Dask scheduler at ADDRESS")
    add("--checkpoint", type=_path, metavar="FILE", help="resume from FILE if it is there, and save to it")
    add = command.add_argument_group("output").add_argument
    add("--solution", type=_path, metavar="FILE", help="write the solution by name, as JSON if FILE is .json")
    add("--json", action="store_true", help="print only one JSON object")
    add("--quiet", action="store_true", help="print the result without the progress")
