"""Solve seeded random models, and compare each answer with a reference that does not use blockopt.

    python -m tests.differential --count 1000 --jobs 2
    python -m tests.differential --replay 417 --kind conic --style variables=0 --solve verbose=True

A model is right if its status, value, bound and solution all agree with the reference. It is wrong if any of
them is false, or if the solve crashed or printed. It is unfinished if it ended early and said so. The exit
code is 1 if any is wrong.
"""

import argparse
import ast
import sys

from tests.differential.campaign import reports, totals
from tests.differential.kinds import KINDS
from tests.differential.trial import attempt, kind_of


def _setting(text):
    name, value = text.split("=")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--count", type=int, default=200, help="how many models")
    parser.add_argument("--start", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=1, help="how many processes")
    parser.add_argument("--seconds", type=float, default=float("inf"), help="start no model after this long")
    parser.add_argument("--kind", nargs="+", choices=KINDS, metavar="KIND", help=", ".join(KINDS))
    parser.add_argument("--replay", type=int, metavar="SEED", help="run one seed in this process")
    settings = {"nargs": "+", "type": _setting, "default": [], "metavar": "NAME=VALUE"}
    parser.add_argument("--style", **settings, help="fix a scale, maximize or cuts")
    parser.add_argument("--solve", **settings, help="fix an option of solve, such as time_limit")
    given = parser.parse_args()
    fixed = dict(given.style), dict(given.solve)

    if given.replay is not None:
        coming = [attempt(given.replay, kind_of(given.replay, given.kind), *fixed)]
    else:
        jobs = [(seed, kind_of(seed, given.kind)) for seed in range(given.start, given.start + given.count)]
        coming = reports(jobs, given.jobs, given.seconds, *fixed)
    found = []
    for report in coming:
        found.append(report)
        if report.verdict != "right" or given.replay is not None:
            print(
                f"{report.verdict}: --replay {report.seed} --kind {report.kind}: {report.detail}", flush=True
            )
    if given.replay is None:
        print(totals(found))
    return int(any(report.verdict == "wrong" for report in found))


if __name__ == "__main__":
    sys.exit(main())
