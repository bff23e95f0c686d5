"""Running the dual method that the user named, before recovery and branching."""

from typing import Protocol, runtime_checkable

import numpy as np

from ..._plan import THRESHOLDS
from ...methods import Method, Proximal
from ...methods._catalog import ascend as run_method
from ...methods._catalog import name_of, relay
from ...methods._dual import Cut, Finished
from ..algorithm import Context
from .convex import combine
from .feasibility import require_feasible
from .named_dual import Blocks, ModelDual
from .proximal_bundle import LagrangianBundle


@runtime_checkable
class Prepared(Protocol):
    """A method together with a dual that may already hold cuts, as that of a family's member does."""

    method: Method

    def dual_for(self, context: Context) -> ModelDual: ...


def run_named_method(context: Context, bundle: LagrangianBundle) -> bool:
    """Run `context.options.method`, and center `bundle` on its best prices.

    Returns whether the default bundle method is to go on from there. With `relax` it does so only if the method
    is that bundle, or has proven nothing: otherwise the bound is the method's own.
    """
    chosen, incumbent = context.options.method, context.incumbent
    start, methods = relay(chosen.method if isinstance(chosen, Prepared) else chosen)
    ends_in_bundle = type(methods[-1]) is Proximal and methods[-1].disaggregate
    resumed = bool(bundle.center.any())
    if not len(bundle.center) or (ends_in_bundle and len(methods) == 1 and (resumed or _is(start, "cold"))):
        return True
    if isinstance(chosen, Prepared):
        model = chosen.dual_for(context)
    else:
        model = ModelDual(context.decomposition, Blocks(context))
        model.recall()
        if resumed:
            model.start_at(bundle.center)
    if not (model.dual.warm or model.dual.cuts or _is(start, "cold")):
        prices = (
            model.relaxation_prices()
            if _is(start, "relaxation")
            else context.decomposition.prices_from(start)
        )
        if prices is not None:
            model.start_at(prices)
    bundle.center, bundle.sweeper.exact = model.dual.start * model.scale, True
    statuses = [_run(method, model, context, bundle) for method in methods[: len(methods) - ends_in_bundle]]
    if {"unbounded", "infeasible"} & set(statuses):
        bundle.center = np.zeros(len(bundle.center))
        return True
    if ends_in_bundle or incumbent.bound == -np.inf:
        return True
    if context.options.relax:
        require_feasible(context, bundle.region, exact=True)
    elif context.program.is_convex:
        combine(context, bundle)
    return not context.options.relax


def _is(start: object, word: str) -> bool:
    return isinstance(start, str) and start == word


def _run(method: Method, model: ModelDual, context: Context, bundle: LagrangianBundle) -> str | None:
    """Run one method, with each of its evaluations in the history. Returns why it was cut short, if it was."""
    dual, incumbent, name = model.dual, context.incumbent, name_of(method)

    bounds: list[float] = []

    def record(cut: Cut) -> None:
        if cut is dual.best and cut.proven:
            bundle.center = cut.prices * model.scale
            incumbent.prove(cut.value, name, model.master.duals(bundle.center))
        incumbent.report()

    def listen(cut: Cut) -> None:
        record(cut)
        if incumbent.done:
            raise Finished("optimal")
        bounds.append(incumbent.bound)
        earlier = bounds[-THRESHOLDS.named_method_patience :][0]
        stalled = (
            len(bounds) > THRESHOLDS.named_method_patience
            and bounds[-1] <= earlier + 0.1 * incumbent.tolerance()
        )
        if not incumbent.relax and (stalled or len(bounds) >= THRESHOLDS.named_method_sweeps):
            raise Finished("limit")

    if dual.best and incumbent.bound < dual.best.value:
        record(dual.best)
    dual.listeners.append(listen)
    try:
        with context.run.phase("method"):
            return run_method(method, dual)
    finally:
        dual.listeners.remove(listen)
