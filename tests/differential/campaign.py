"""Many seeds, in processes of their own, so that a crash, a hang or a solver's printing is a finding too."""

import multiprocessing
import os
import tempfile
import time
from collections import Counter, deque
from multiprocessing.connection import wait

from tests.differential.trial import DEFAULTS, VERDICTS, Report, attempt

_PATIENCE = 90.0  # seconds beyond the time limit, for the reference and for a busy machine


def _work(connection):
    with tempfile.TemporaryFile() as console:
        for descriptor in (1, 2):
            os.dup2(console.fileno(), descriptor)
        while job := connection.recv():
            start = console.seek(0, os.SEEK_END)
            report = attempt(*job)
            console.seek(start)
            if printed := console.read(300).decode(errors="replace"):
                report = report._replace(verdict="wrong", detail=f"printed {printed!r}; {report.detail}")
            connection.send(report)


class _Worker:
    def __init__(self):
        context = multiprocessing.get_context("spawn")
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=_work, args=(theirs,), daemon=True)
        self.process.start()
        theirs.close()

    def end(self):
        self.process.kill()
        self.process.join()


def reports(jobs, processes=1, seconds=float("inf"), styled=None, overrides=None):
    """What `attempt` reports on each `(seed, kind)`, as they come. No job starts after `seconds`."""
    patience = (DEFAULTS | (overrides or {}))["time_limit"] + _PATIENCE
    jobs, idle, busy, deadline = deque(jobs), [], {}, time.monotonic() + seconds
    try:
        while busy or (jobs and time.monotonic() < deadline):
            while jobs and len(busy) < processes and time.monotonic() < deadline:
                worker = idle.pop() if idle else _Worker()
                job = jobs.popleft()
                worker.connection.send((*job, styled, overrides))
                busy[worker] = job, time.monotonic() + patience
            ready = wait([worker.connection for worker in busy], timeout=1)
            for worker, (job, due) in list(busy.items()):
                if worker.connection in ready:
                    try:
                        report = worker.connection.recv()
                        idle.append(worker)
                    except (EOFError, ConnectionError):
                        worker.end()
                        report = Report(
                            *job, "wrong", f"the process died with code {worker.process.exitcode}"
                        )
                elif time.monotonic() > due:
                    worker.end()
                    report = Report(*job, "wrong", "the time limit was ignored")
                else:
                    continue
                del busy[worker]
                yield report
    finally:
        for worker in (*idle, *busy):
            worker.end()


def totals(found):
    """A table of the verdicts by kind."""
    columns = [*VERDICTS, "infeasible", "unbounded", "decomposed", "repeated", "seconds"]
    rows = {kind: Counter() for kind in [*sorted({report.kind for report in found}), "all"]}
    for report in found:
        for row in (rows[report.kind], rows["all"]):
            row.update([report.verdict, report.expected])
            row.update(decomposed=report.decomposed, repeated=report.repeated, seconds=report.seconds)
    lines = [f"{'kind':20}" + "".join(f"  {column}" for column in columns)]
    for kind, row in rows.items():
        lines.append(f"{kind:20}" + "".join(f"  {row[column]:{len(column)}.0f}" for column in columns))
    return "\n".join(lines)
