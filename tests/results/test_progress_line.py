"""Progress is one live line in a terminal, and plain lines elsewhere."""

import io
import sys
import threading

import cvxpy as cp
import pytest

import blockopt as bo


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.drawn = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        if text.startswith("\r") and text.strip():
            self.drawn.set()
        return super().write(text)


def ordering():
    x, price, demand = cp.Variable(), cp.Parameter(value=1.0), bo.Uncertain(bo.Scenarios([1, 3], [0.5, 0.5]))
    model = bo.Model()
    model.recourse(observes=demand).block(price * x, [x >= demand])
    return model, price


@pytest.mark.parametrize("family", [False, True])
def test_a_terminal_shows_a_live_line_while_a_solver_is_silent(monkeypatch, family):
    (model, price), terminal, threads = ordering(), Terminal(), set(threading.enumerate())
    monkeypatch.setattr(sys, "stdout", terminal)
    options = {"verbose": True, "callback": lambda _: not terminal.drawn.wait(20), "workers": 1}
    model.solve_family(price, [1, 2], **options) if family else model.solve(**options)
    shown = terminal.getvalue()
    assert ("s, member 1 of 2, " if family else " s, monolith") in shown
    visible = [line.rsplit("\r", 1)[-1] for line in shown.split("\n")]
    assert "status  optimal" in visible and not any(" s, " in line[:12] for line in visible)
    assert not any("progress" in thread.name for thread in set(threading.enumerate()) - threads)


def test_a_pipe_gets_plain_lines(capsys):
    model, price = ordering()
    model.solve_family(price, [1, 2], verbose=True)[0].simulate(5, verbose=True)
    shown = capsys.readouterr().out
    assert "Member 2 of 2\n" in shown and "Simulating: 100 %" in shown and "\r" not in shown
