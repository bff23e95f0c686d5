"""The verbose log: whole lines, and below them, in a terminal or a notebook, one live line."""

import math

from .._program import Program, Progress
from .._results import Result
from .._results.display import amount, percent, plural
from .._results.progress_line import ProgressLine

_ROW = "{:>9}  {:>11}  {:>15}  {:>15}  {:>9}  {:<16}  {}"


class Log:
    """Prints progress: at once when there is news, at a pace that slows as the run grows long."""

    def __init__(self) -> None:
        self._shown: Progress | None = None
        self._waiting: Progress | None = None
        self._member, self._doing, self._line = "", "compiling", ProgressLine(self._status)

    def __enter__(self) -> "Log":
        self._line.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._line.__exit__()

    def begin_member(self, number: int, count: int) -> None:
        self._member, self._shown = f"member {number} of {count}, ", None
        self._line.say(f"Member {number} of {count}")

    def start(self, program: Program) -> None:
        parts = [plural(len(program.blocks), "block"), plural(program.shared.size, "column")]
        self._line.say(
            f"blockopt: {', '.join(parts)}, {plural(len(program.shared.row_upper), 'coupling row')}"
        )

    def announce(self, step: str) -> None:
        self._doing = step.split()[0].rstrip(",:")
        if self._waiting:
            self._print(self._waiting)
        self._line.say(f"Running {step}.")

    def show(self, progress: Progress) -> None:
        last = self._shown
        if last is None:
            self._line.say(
                _ROW.format("time", "block calls", "bound", "value", "gap", "bound from", "value from")
            )
        else:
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
        self._line.say(str(result))

    def _status(self, seconds: float) -> str:
        text = f"{seconds:.1f} s, {self._member}{self._doing}"
        if latest := self._waiting or self._shown:
            text += f": gap {percent(latest.gap)}, value {amount(latest.value)}, bound {amount(latest.bound)}"
        return text

    def _print(self, progress: Progress) -> None:
        self._shown, self._waiting = progress, None
        numbers = amount(progress.bound), amount(progress.value), percent(progress.gap)
        sources = progress.bound_source if math.isfinite(progress.bound) else "", progress.value_source
        self._line.say(
            _ROW.format(f"{progress.time:.1f} s", f"{progress.block_calls:,}", *numbers, *sources).rstrip()
        )
