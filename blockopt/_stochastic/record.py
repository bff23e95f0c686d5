"""The best solution and bound of a solve that draws on several programs."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from .._program import Outcome, Progress, Run, relative_gap

TINY = 1e-300  # a value near zero has no other floor here: the model's own solver judges such a gap


class Record:
    """Gathers outcomes, and tells `run` of progress that never goes backwards."""

    def __init__(self, best: Outcome, gap: float, run: Run) -> None:
        self.best, self.gap, self.run = best, gap, run
        self._last = Progress(0.0, 0, -math.inf, None, math.inf, "", "")

    @property
    def reached(self) -> float:
        return relative_gap(self.best.value, self.best.bound, TINY)

    @property
    def done(self) -> bool:
        return self.reached <= self.gap

    @property
    def sufficient_bound(self) -> float:
        value = self.best.value
        return value - 0.999 * self.gap * abs(value) if math.isfinite(value) else math.inf

    def prove(self, bound: float, source: str) -> None:
        self.best = replace(self.best, bound=min(max(self.best.bound, bound), self.best.value))
        self._tell(bound, source, None, "")

    def offer(self, outcome: Outcome, source: str) -> None:
        """Keep the solution of `outcome` if it is the best."""
        if outcome.x is not None and outcome.value <= self.best.value:
            self.best = replace(outcome, bound=min(self.best.bound, outcome.value))
            self._tell(-math.inf, "", outcome.value, source)

    @contextmanager
    def inner(self, *, bounds: str | None = None, values: bool = False) -> Iterator[Run]:
        """A run for one program, whose effort counts as this run's.

        If its bounds hold for the model they are reported, with `bounds` before their source. So are its
        `values` if they are the model's.
        """
        run, inner = self.run, self.run.nested()

        def listen(news: Progress) -> None:
            bound, value = -math.inf if bounds is None else news.bound, news.value if values else None
            self._tell(bound, f"{bounds}{news.bound_source}", value, news.value_source, news)

        inner.listeners.append(listen)
        try:
            yield inner
        finally:
            run.counts.update(inner.counts)
            for phase, spent in inner.times.items():
                run.times[phase] += spent

    def _tell(
        self, bound: float, prover: str, value: float | None, finder: str, inner: Progress | None = None
    ) -> None:
        news = self._last
        if value is not None and (news.value is None or value < news.value):
            news = news._replace(value=value, value_source=finder)
        if bound > news.bound:
            news = news._replace(bound=bound, bound_source=prover)
        if news is self._last:
            return
        value = math.inf if news.value is None else news.value
        calls = self.run.counts["block_calls"] + (inner.block_calls if inner else 0)
        gap = min(
            relative_gap(value, news.bound, TINY), inner.gap if inner and inner.value == value else math.inf
        )
        self._last = news._replace(
            time=self.run.elapsed, block_calls=calls, bound=min(news.bound, value), gap=gap
        )
        self.run.report(self._last)
