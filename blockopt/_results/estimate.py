"""A confidence interval for the optimum of the model that a sample stands for (Mak, Morton and Wood 1999)."""

import math
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from .._compiler.compiled import Compiled, compile_model
from .._compiler.declarations import Declaration, StageSpec, blaming
from .._compiler.rewrite import replaced, substituted
from .._compiler.stages.observe import observed_items, risk_of
from .._compiler.stages.templates import observation_depths
from .._compiler.tree import dense, survey
from .._compiler.uncertain import Uncertain
from .._errors import ModelError
from .._program import Array, Options, Run
from .._sets import Scenarios
from .._stochastic import CVaR, Expectation
from .replay import Replay


class Estimate(NamedTuple):
    """With about this `confidence`, the true optimum and the true cost of the plan lie from `low` to `high`.

    It is a statistical statement, and no proof.
    """

    low: float
    high: float
    confidence: float


def drawn(compiled: Compiled) -> list[Any]:
    """The uncertains whose scenarios are a sample from a distribution."""
    return [u for u, own in compiled.uncertains.items() if getattr(own, "distribution", None) is not None]


def estimate(replay: Replay, confidence: Any, seed: Any, replications: Any, samples: Any) -> Estimate:
    """A sampled model's optimum is on average better than the true one, and any plan's true cost is worse.

    So one end comes from the proven bounds of models on fresh samples, and the other from the plan's cost on
    further samples. Each end may be wrong with half of the probability `1 - confidence`.
    """
    from scipy import stats  # which is slow to import

    compiled = replay.compiled
    if not isinstance(confidence, Real) or not 0 < float(confidence) < 1:
        raise ModelError(f"confidence must lie between 0 and 1, not {confidence!r}.")
    _check(compiled)
    samples = (
        replications * max(len(compiled.uncertains[u].values) for u in drawn(compiled))
        if samples is None
        else samples
    )
    for name, count in (("replications", replications), ("samples", samples)):
        if not isinstance(count, int | np.integer) or count < 2:
            raise ModelError(f"{name} must be a whole number of at least 2, not {count!r}.")
    # A spawned stream differs from that of the solved sample, even if the two seeds are the same.
    (rng,) = np.random.default_rng(seed).spawn(1)

    def end(values: Array, side: float) -> float:
        if not np.isfinite(values).all():
            return side * math.inf
        quantile = stats.t.ppf((1 + float(confidence)) / 2, len(values) - 1)
        return float(values.mean() + side * quantile * values.std(ddof=1) / math.sqrt(len(values)))

    high = end(_plan_risks(replay, samples, rng), 1.0)
    low = end(np.array([_replicated_bound(compiled, rng) for _ in range(replications)]), -1.0)
    low, high = sorted([compiled.sign * low, compiled.sign * high])
    return Estimate(low, high, float(confidence))


def _check(compiled: Compiled) -> None:
    if not drawn(compiled):
        raise ModelError(
            "There is nothing to estimate: no set of the model comes from Scenarios.draw. Its value and bound "
            "already enclose the optimum."
        )
    if compiled.sets_have_changed:
        raise ModelError(
            "A set has changed since this result was found. Solve again, and estimate from that result."
        )
    later = compiled.stages[1:]
    depths = observation_depths(later)
    for depth, stage in enumerate(compiled.stages):
        for declaration in stage.declarations:
            for uncertain in declaration.uncertains:
                if uncertain not in depths or depths[uncertain].min() > depth:
                    raise ModelError(
                        f"In {declaration.label}, {uncertain.name()} has not been observed. A worst case or a chance "
                        "constraint on a sample says too little about the distribution for an estimate. Judge the "
                        "plan with result.simulate."
                    )
    for stage in later:
        risk, kinds = risk_of(stage), Expectation if len(later) > 1 else Expectation | CVaR
        if not all(isinstance(part, kinds) for part in risk.parts):
            raise ModelError(
                f"{stage.name.capitalize()} has the risk {risk!r}. An estimate needs the expectation, or with one "
                "later stage a CVaR or a mixture of these. Judge the plan with result.simulate."
            )


def _draws(own: Any, count: int, rng: np.random.Generator) -> Array:
    source = getattr(own, "distribution", None)
    return own.sample(count, rng) if source is None else Scenarios.draw(source, count, rng).values


def _plan_risks(replay: Replay, count: int, rng: np.random.Generator) -> Array:
    """Independent numbers whose mean is at least the plan's true risk.

    A CVaR is at most `t + mean(max(cost - t, 0)) / (1 - level)` for any t, which a sample of its own chooses.
    """
    compiled = replay.compiled

    def costs(size: int) -> Array:
        values = {u: _draws(own, size, rng) for u, own in compiled.uncertains.items()}
        return compiled.sign * replay.simulate(values, None, {}, lambda _: None).costs

    risk, found = risk_of(compiled.stages[1]), costs(count)
    levels = [part.cvar_level or 0.0 for part in risk.parts]
    pilot = costs(math.ceil(count / 4)) if any(levels) else found
    if not (np.isfinite(found).all() and np.isfinite(pilot).all()):
        return np.full(count, math.inf)
    thresholds = [np.quantile(pilot, level) for level in levels]
    terms = [
        t + np.maximum(found - t, 0) / (1 - level) if level else found for t, level in zip(thresholds, levels)
    ]
    return np.array(getattr(risk, "shares", [1.0])) @ np.array(terms)


def _replicated_bound(compiled: Compiled, rng: np.random.Generator) -> float:
    """The proven bound of the model on fresh samples of the same sizes."""
    leaves = {p: cp.Constant(dense(value)) for p, value in compiled.parameters.items() if value is not None}
    for uncertain in drawn(compiled):
        own = compiled.uncertains[uncertain]
        leaves[uncertain] = Uncertain(
            Scenarios.draw(own.distribution, len(own.values), rng), uncertain.name()
        )

    def renewed(declaration: Declaration) -> Declaration:
        changed = substituted(replace(declaration, cache={}, copy_of=None), leaves)
        found = survey(changed.roots if declaration.uncertains else ())
        with blaming(f"{declaration.label}, on a fresh sample with other signs"):
            for root in changed.roots if declaration.uncertains else ():
                found.check(root)
        return changed

    stages: list[StageSpec] = []
    for stage in compiled.stages:
        observes = stage.observes
        if observes is not None:
            observes = replaced(observed_items(observes), {id(old): new for old, new in leaves.items()})
        stages.append(replace(stage, observes=observes, declarations=list(map(renewed, stage.declarations))))
    outcome = compile_model(stages, compiled.sign, None, lambda: None).solver().solve(Options(), Run())
    if outcome.status == "interrupted":
        raise KeyboardInterrupt
    return outcome.bound
