"""The policy of dual dynamic programming in a saved result, which answers realizations without its model."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._compiler.policy import Report
from .._compiler.stages.stagewise_policy import HorizonPolicy
from .._errors import ModelError
from .._multistage.storage import packed_matrix, packed_policy, unpacked_matrix, unpacked_policy
from .._program import Array, Run, Sparse, selection
from .._sets import Box, Paths, Scenarios, geometry, is_box
from .lookup import Lookup
from .replay import Realization, Replay, Simulation, checked_values
from .translation import Translation
from .values import Values


def policy_content(replay: "Replay | SavedPolicy | None") -> dict[str, Any] | None:
    """What a file keeps of a result's policy, if that is one of dual dynamic programming."""
    if isinstance(replay, SavedPolicy):
        return replay.content
    if replay is None or not isinstance(policy := replay.policy, HorizonPolicy):
        return None
    compiled, data = replay.compiled, policy.compiled.data
    if data.functions or any(placed.unit.hedges for placed in compiled.assembly.placed):
        warnings.warn(
            "The result is saved without its policy, which needs the model's expressions: the first stage has "
            "uncertain data, or a later one has a nonlinear function of them.",
            stacklevel=4,
        )
        return None
    translation = Translation(compiled, replay.x)
    later = [variable for stage in policy.compiled.templates.stages for variable in stage.variables]
    ends = np.cumsum([1, *(variable.size for variable in later)]).tolist()
    starts = dict(zip(later, ends))

    def linear(variable: Any) -> Sparse:
        """The variable's entries from a one and the decisions of all later stages."""
        if variable in compiled.lowering.parts:
            parts = compiled.lowering.parts[variable]
            return sp.csr_array(
                sum(selection(entries, variable.size).T @ linear(part) for part, entries in parts)
            )
        if variable in starts:
            return selection(starts[variable] + np.arange(variable.size), ends[-1])
        return sp.csr_array(translation.plain[variable].reshape(-1, 1)) @ selection(
            np.zeros(1, int), ends[-1]
        )

    return {
        "arrays": packed_policy(policy.arrays),
        "state": policy.state,
        "reads": policy.compiled.reads,
        "sign": compiled.sign,
        "first_cost": replay.certain_cost,
        "uncertains": [
            [u.name(), u.shape, data.starts[u], _packed_set(own)] for u, own in compiled.uncertains.items()
        ],
        "variables": [[v.name(), v.shape, packed_matrix(linear(v))] for v in translation.later],
    }


class SavedPolicy:
    """Stands in for the `Replay` of a result. `known` has the first stage's values and the parameters."""

    def __init__(self, content: dict[str, Any], known: Lookup) -> None:
        self.content, self._known, self._arrays = content, known, unpacked_policy(content["arrays"])
        self._names, self._shapes, self._starts, self._sets = zip(*content["uncertains"])
        self._variables = [(name, shape, unpacked_matrix(rows)) for name, shape, rows in content["variables"]]

    def evaluate(self, realization: Any) -> Realization:
        samples = [values[None] for values in self._given(realization, ())]
        costs, lookup = self._run(samples, lambda _: None, False)
        return Realization(float(costs[0]), 0.0, lookup)

    def simulate(self, samples: Any, seed: Any, plan: Any, report: Report) -> Simulation:
        if plan:
            raise ModelError("This result was read from a file, so it follows only its own plan.")
        if isinstance(samples, Integral) and not isinstance(samples, bool) and int(samples) > 0:
            count, rng = int(samples), np.random.default_rng(seed)
            sets = zip(self._names, self._shapes, self._sets)
            given = [_sampler(name, own)(count, rng).reshape(count, *shape) for name, shape, own in sets]
        else:
            first = next(iter(samples.values()), ()) if isinstance(samples, Mapping) else ()
            given = self._given(samples, np.shape(first)[:1] or (1,))
        costs, lookup = self._run(given, report, True)
        simulation = Simulation(costs, np.zeros(len(costs)))
        simulation._lookup = lookup
        return simulation

    def _given(self, items: Any, stack: tuple[int, ...]) -> list[Array]:
        if not isinstance(items, Mapping):
            raise ModelError(
                f"A result from a file takes a dict of values by Uncertain or by name, not {items!r}."
            )
        given = {key.name() if hasattr(key, "name") else key: value for key, value in items.items()}
        if len(set(self._names)) < len(self._names):
            raise ModelError("A result from a file knows Uncertains by name. Give them distinct names.")
        if others := [name for name in given if name not in self._names]:
            raise ModelError(
                f"A result from a file takes values only for its Uncertains, and not for {others[0]!r}."
            )
        return [
            checked_values(name, given.get(name), (*stack, *shape))
            for name, shape in zip(self._names, self._shapes)
        ]

    def _run(self, samples: list[Array], report: Report, is_stacked: bool) -> tuple[Array, Lookup]:
        content, count = self.content, len(samples[0])
        paths = np.hstack([samples[k].reshape(count, -1) for k in np.argsort(self._starts)])
        costs, decisions = np.full(count, content["first_cost"], float), [np.ones((count, 1))]
        for step in self._arrays.follow(
            content["state"], paths, lambda t: paths[:, content["reads"][t]], Run()
        ):
            costs += step.costs
            decisions.append(step.decisions)
            report(len(decisions) / len(content["reads"]))
        every, pick = np.hstack(decisions).T.copy(), slice(None) if is_stacked else 0
        arrays = [(rows @ every).T.reshape(count, *shape)[pick] for _, shape, rows in self._variables]
        later = Values([name for name, *_ in self._variables], arrays, is_stacked)
        data = Values(self._names, [values[pick] for values in samples], is_stacked)
        lookup = replace(self._known, variables=[self._known.variables[0], later], data=data)
        return content["sign"] * costs + 0.0, lookup


def _packed_set(own: Any) -> list[Any]:
    shape = geometry(own)
    if isinstance(own, Scenarios):
        return ["scenarios", own.values, own.probabilities]
    if isinstance(shape, Paths):
        chain = shape.transitions and [packed_matrix(matrix) for matrix in shape.transitions]
        return ["paths", shape.values, shape.period, shape.edges, shape.weights, shape.budget, chain]
    return ["box", *shape.bounds] if is_box(shape) else ["other"]


def _sampler(name: str, saved: list[Any]) -> Callable[[int, np.random.Generator], Array]:
    kind, *parts = saved
    if kind == "other":
        raise ModelError(
            f"The file does not hold the set of {name}. Give simulate the realizations themselves."
        )
    if kind != "paths":
        return (Scenarios if kind == "scenarios" else Box)(*parts).sample
    paths = Paths(*parts[:-1])
    paths.transitions = parts[-1] and [unpacked_matrix(matrix) for matrix in parts[-1]]
    return paths.sample
