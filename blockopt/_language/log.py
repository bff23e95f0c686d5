"""The verbose log. It writes whole lines and no control codes, so a pipe or a notebook shows the same."""

import math

from .._program import Program, Progress
from .._results import Result
from .._results.display import amount, percent, plural

_ROW = "{:>9}  {:>11}  {:>15}  {:>15}  {:>9}  {:<16}  {}"


class Log:
    """Prints progress: at once when there is news, at a pace that slows as the run grows long."""

    def __init__(self) -> None:
        self._shown: Progress | None = None
        self._waiting: Progress | None = None

    def start(self, program: Program) -> None:
        parts = [plural(len(program.blocks), "block"), plural(program.shared.size, "column")]
        _say(f"blockopt: {', '.join(parts)}, {plural(len(program.shared.row_upper), 'coupling row')}")

    def announce(self, step: str) -> None:
        if self._waiting:
            self._print(self._waiting)
        _say(f"Running {step}.")

    def show(self, progress: Progress) -> None:
        last = self._shown
        if last is None:
            _say(_ROW.format("time", "block calls", "bound", "value", "gap", "bound from", "value from"))
        elif progress.time >= last.time:  # else a new run has begun
            pause = min(max(0.5, progress.time / 20), 30)
            first_value = last.value is None and progress.value is not None
            moved = (progress.bound, progress.value) != (last.bound, last.value)
            if not first_value and progress.time - last.time < (pause if moved else 10 * pause):
                self._waiting = progress
                return
        self._print(progress)

    def finish(self, result: Result) -> None:
        if self._waiting:
            self._print(self._waiting)
        _say(str(result))

    def _print(self, progress: Progress) -> None:
        self._shown, self._waiting = progress, None
        numbers = amount(progress.bound), amount(progress.value), percent(progress.gap)
        sources = progress.bound_source if math.isfinite(progress.bound) else "", progress.value_source
        _say(_ROW.format(f"{progress.time:.1f} s", f"{progress.block_calls:,}", *numbers, *sources).rstrip())


def _say(line: str) -> None:
    print(line, flush=True)
