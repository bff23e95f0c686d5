"""One seed: draw a model and a way to solve it, and judge blockopt's answer by the reference."""

import math
import time
import traceback
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import blockopt as bo
from blockopt._heuristics import HEURISTICS
from tests.differential.kinds import KINDS, TURNS
from tests.differential.parts import pick
from tests.differential.reference import NoReference, optimum
from tests.differential.writers import Declared, Extensive, Style

METHODS = ["proximal", "level", "kelley", "analytic_center", "incremental", "subgradient", "radar"]
DEFAULTS = {"workers": 1, "time_limit": 60.0}
VERDICTS = ["right", "wrong", "unfinished", "refused", "no reference"]

_SETTINGS = {
    "solver": ["highs", "clarabel", "ecos"],
    "recovery": list(HEURISTICS),
    "relax": [True],
    "regularize": [False],
    "warm_start": [False],
    "workers": [2],
}
_CPU_SECONDS = (
    5.0  # after which a solve is stopped. Unlike its time limit, this does not depend on the machine's load.
)
_NOISE = 2e-5  # of the optimum, or of a typical cost if that is larger: the solvers' tolerances, added up
_TYPICAL_COST = 10.0
_MISS = 1e-3  # the most by which a solution may miss a constraint, whose terms are of about 10 to 100


class Report(NamedTuple):
    seed: int
    kind: str
    verdict: str
    detail: str = ""
    expected: str = ""  # the status that the reference gave
    decomposed: bool = False  # whether any block answered prices
    repeated: bool = False  # whether blockopt's own check made it solve again
    seconds: float = 0.0


def kind_of(seed, kinds=None):
    """The seed alone decides the kind, unless `kinds` narrows the choice."""
    return pick(np.random.default_rng([seed, 3]), kinds or TURNS)


def draw_style(rng):
    """Four in ten models keep their natural units."""
    scaled = rng.random() < 0.6

    def power():
        return int(pick(rng, [0, 0, -6, 6, rng.integers(-6, 7)])) * scaled

    row_spread, variable_spread = pick(rng, [0, 0, 12]) * scaled, pick(rng, [0, 0, 0, 2]) * scaled
    cuts = pick(rng, [None, None, "single", "multi"])
    return Style(rng.random() < 0.25, power(), power(), row_spread, power(), variable_spread, cuts)


def draw_options(rng, model, kind):
    """The defaults for a quarter of the models, and one other setting for the rest."""
    options, draw = {"gap": pick(rng, [None, None, 1e-4, 1e-6])}, rng.random()
    if draw < 0.25:
        options["method"] = pick(rng, METHODS)
    elif kind == "kernels":
        options["route"] = "lagrangian"
    elif draw < 0.55:
        options["route"] = pick(rng, model.explain().routes)
    elif draw < 0.75:
        name = pick(rng, list(_SETTINGS))
        options[name] = pick(rng, _SETTINGS[name])
    return options


def declare(seed, kind, style):
    """The writer of the model's first stage, which is the `bo.Model`."""
    model, scales = bo.Model(style.maximize), np.random.default_rng([seed, 1])
    KINDS[kind](writer := Declared(model, np.random.default_rng(seed), style, scales))
    return writer


def attempt(seed, kind, styled=None, overrides=None):
    """`styled` replaces fields of the style that was drawn, and `overrides` options of `solve`."""
    rng, began = np.random.default_rng([seed, 2]), time.process_time()
    style, options = replace(draw_style(rng), **styled or {}), {}

    def report(verdict, detail, *facts):
        detail = f"{detail}\n    {_brief(vars(style))}; {_brief(options)}"
        return Report(seed, kind, verdict, detail, *facts, seconds=time.process_time() - began)

    with warnings.catch_warnings(action="ignore"):
        KINDS[kind](form := Extensive(np.random.default_rng(seed)))
        try:
            best = optimum(form)
        except NoReference as error:
            return report("no reference", str(error))
        expected = {math.inf: "infeasible", -math.inf: "unbounded"}.get(best, "optimal")
        try:
            writer = declare(seed, kind, style)
            options = draw_options(rng, writer.stage, kind) | (overrides or {})
            if writer.parameters:
                with suppress(bo.SolverError):
                    _solve(writer.stage, options, _CPU_SECONDS / 5)
                for parameter, value in writer.parameters:
                    parameter.value = value
            result, failure = _solve(writer.stage, options, _CPU_SECONDS), ""
        except bo.ModelError as error:
            return report("refused", str(error), expected)
        except bo.SolverError as error:
            result, failure = error.result, "SolverError: "
        except Exception:
            return report("wrong", traceback.format_exc(limit=-4), expected)
        gap = options["gap"] or (1e-3 if form.integers else 1e-6)
        if options.get("relax") and form.integers:
            fault, expected = _false_relaxation(result, best, style.factor)
        else:
            fault = _falsehood(result, best, style.factor, gap) or _missed_rule(result, writer, form)
        try:
            if fault and not np.isclose(optimum(form, careful=True), best, _NOISE, _NOISE):
                return report("no reference", "two solves of the reference disagree")
        except NoReference:
            pass
    said = f"{failure}{result!r} {result.message}; the optimum is {style.factor * best:.8g}"
    verdict = "wrong" if fault else "right" if result.status == expected and not failure else "unfinished"
    facts = expected, result.stats.block_calls > 0, "repeated_solves" in result.stats.counts
    return report(verdict, f"{fault}: {said}" if fault else said, *facts)


def _solve(model, options, seconds):
    end = time.process_time() + seconds
    return model.solve(**DEFAULTS | options, callback=lambda progress: time.process_time() > end)


def _brief(settings):
    return " ".join(f"{name}={value}" for name, value in settings.items() if value or name in _SETTINGS)


def _falsehood(result, best, factor, gap):
    """What the result claims that is not so, if anything. `best` is the optimum in natural units."""
    if result.status in ("infeasible", "unbounded"):
        return "" if best == (math.inf if result.status == "infeasible" else -math.inf) else "false status"
    value, bound = math.inf if result.value is None else result.value / factor, result.bound / factor
    noise = _noise(best)
    if value < best - noise:
        return "value beyond the optimum"
    if bound > best + noise:
        return "false bound"
    if result.status == "optimal" and not value - bound <= gap * max(abs(value), 1) + noise < math.inf:
        return "gap not met"
    return ""


def _false_relaxation(result, best, factor):
    """The same for `relax=True` with integers, and the status to expect. The reference only bounds that problem."""
    if result.status == "infeasible":
        return "false status" * bool(best < math.inf), "infeasible"
    if result.status == "unbounded":
        return "false status" * math.isfinite(best), "unbounded"
    too_high = bool(result.bound / factor > best + _noise(best))
    return "false bound" * too_high, "optimal"


def _noise(best):
    return _NOISE * max(abs(best), _TYPICAL_COST) if math.isfinite(best) else 0.0


def _missed_rule(result, writer, form):
    """Put the first stage's solution into the reference's constraints."""
    if result.value is None:
        return ""
    for variable in {variable for rule in form.own_rules for variable in rule.variables()}:
        variable.save_value(None)
    for theirs, ours in zip(writer.variables, form.variables, strict=True):
        ours.save_value(point := result[theirs])
        if np.any(point < ours.bounds[0] - _MISS) or np.any(point > ours.bounds[1] + _MISS):
            return "solution outside its bounds"
        if any(ours is each for each in form.integers) and abs(point - point.round()).max() > 1e-6:
            return "fractional solution"
    known = [rule for rule in form.own_rules if all(x.value is not None for x in rule.variables())]
    return "solution misses a constraint" if any(np.max(rule.violation()) > _MISS for rule in known) else ""
