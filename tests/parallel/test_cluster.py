"""Solving on a real cluster of processes on this machine, some of which are killed."""

import gc
import json
import os
import sys
import threading
import time
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from blockopt._cli import main
from blockopt._parallel import cluster
from blockopt._parallel.cluster import Cluster
from blockopt._program import Run, Stopped
from tests.algorithms import runs
from tests.algorithms.runs import MODELS, after, check, optimum
from tests.files.samples import DEC, MPS, highs_optimum, save
from tests.stochastic.models import Plant
from tests.stochastic.test_priced import Fleet

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def local():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **options) as started:
        yield started


@pytest.fixture
def client(local):
    with distributed.Client(local, set_as_default=False) as connected:
        connected.wait_for_workers(2, timeout=120)
        yield connected


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def counters(client, count):
    """A pool whose members say where they are and how often they have been called."""

    class Counter:
        def __init__(self):
            self.calls = 0

        def count(self, *_shared, run):
            self.calls += 1
            return os.getpid(), self.calls

        def linger(self, folder, *, run):
            (folder / "begun").touch()
            if run.interrupt.wait(60):
                (folder / "stopped").touch()

    return Cluster.of(client).host([partial(Counter)] * count)


def ask(pool, members, *shared, run=None):
    return pool.call("count", [(member, shared) for member in members], run or Run())


@pytest.mark.parametrize("name", MODELS)
def test_the_answer_is_that_of_threads(name, client):
    options = {"method": "proximal"} if name in ("commitment", "robust") else {}
    local, remote = MODELS[name]().solve(**options), MODELS[name]().solve(executor=client, **options)
    check(remote, optimum(name))
    assert (remote.value, remote.bound) == approx((local.value, local.bound))
    assert remote.stats.block_calls == local.stats.block_calls
    assert ("bytes_received" in remote.stats.counts) == (name != "adjustable")


@pytest.mark.parametrize(
    "changes", [{"later": "integer", "first": "binary"}, {"curved": True, "counts": (2, 2)}]
)
def test_integer_conic_and_nested_scenarios(changes, client):
    plant = Plant(3, **changes)
    check(plant.model().solve(executor=client), plant.optimum())


def test_priced_scenarios_go_to_both_workers(client, monkeypatch, thresholds):
    thresholds.priced_stage_blocks, thresholds.priced_stage_integers, thresholds.few_recourse_integers = (
        1,
        0,
        0,
    )
    fleet, send, addresses = Fleet(2, units=4, scenarios=7), cluster._RemotePool._send, set()

    def note(self, address, method, *rest):
        addresses.update([address] if method == "serve" else [])
        return send(self, address, method, *rest)

    monkeypatch.setattr(cluster._RemotePool, "_send", note)
    result, best = fleet.model().solve(gap=0.05, executor=client), fleet.optimum()
    assert result.status == "optimal" and result.bound - 1e-6 <= best <= result.value + 1e-6
    assert len(addresses) == 2


def test_an_oracle_in_a_later_stage(client):
    model, stock = bo.Model(), cp.Variable(nonneg=True)
    model.block(stock)
    demand = bo.Uncertain(bo.Scenarios([2.0, 5.0], [0.8, 0.2]))
    later = model.recourse(observes=demand)
    made = later.oracle(lambda price: bo.Answer([3.0], 6.0) if price[0] < -2 else bo.Answer([0.0], 0.0), 1)
    later.couple(stock + made[0] >= demand)
    result = model.solve(executor=client)
    assert result.value == approx(2 + 0.2 * 6) and result.stats.counts["bytes_received"]


def test_members_are_sent_once_stay_warm_and_are_spread_evenly(client):
    pool, run, prices = counters(client, 400), Run(), np.random.default_rng(0).random(1000)
    asked = range(0, 400, 2)
    places = [place for place, _ in ask(pool, asked, run=run)]
    assert os.getpid() not in places and places[:50].count(places[0]) == 25
    recipes = run.counts["bytes_of_recipes"]
    assert ask(pool, asked, prices, run=run) == [(place, 2) for place in places]
    assert run.counts["bytes_of_recipes"] == recipes
    assert 2 * prices.nbytes < run.counts["bytes_sent"] < 3 * prices.nbytes


def test_a_large_batch_arrives_without_a_warning(client, recwarn):
    assert [calls for _, calls in ask(counters(client, 2), [1, 0], np.ones(2_000_000))] == [1, 1]
    assert not recwarn.list


def test_solving_again_sends_no_block_again(client):
    model = runs.commitment()
    assert model.solve(executor=client, callback=after(2)).stats.counts["bytes_of_recipes"]
    again = model.solve(executor=client)
    assert again.stats.block_calls and "bytes_of_recipes" not in again.stats.counts


def test_members_are_freed_with_their_pool(client):
    def shares():
        gc.collect()
        return sum(client.run(lambda dask_worker: len(dask_worker.data)).values())

    pool = counters(client, 4)
    ask(pool, range(4))
    eventually(lambda: shares() == 2)
    del pool
    eventually(lambda: shares() == 0)


def test_a_share_that_dask_has_spilled_is_sent_again(client):
    def spill(dask_worker):
        while dask_worker.data.fast:
            dask_worker.data.evict()

    pool, run = counters(client, 4), Run()
    ask(pool, range(4))
    client.run(spill)
    assert [calls for _, calls in ask(pool, range(4), run=run)] == [1] * 4


def test_a_stop_reaches_the_workers(client, tmp_path):
    pool, run = counters(client, 1), Run()
    threading.Thread(target=lambda: (eventually((tmp_path / "begun").exists), run.interrupt.set())).start()
    with pytest.raises(Stopped):
        pool.call("linger", [(0, (tmp_path,))], run)
    eventually((tmp_path / "stopped").exists)
    assert ask(pool, [0])


def test_without_workers_the_solve_waits_warns_and_keeps_its_time_limit(client, monkeypatch):
    model = runs.opaque()
    model.explain()
    monkeypatch.setattr(cluster, "_WARN_AFTER", 0.0)
    monkeypatch.setattr(Cluster, "workers", lambda *_: {})
    with pytest.warns(UserWarning, match="no workers"):
        assert model.solve(executor=client, time_limit=1).status == "time_limit"


def test_an_adaptive_cluster_without_workers_starts_one():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with distributed.LocalCluster(
        n_workers=0, processes=False, protocol="tcp://", silence_logs=50, **options
    ) as adaptive:
        adaptive.adapt(minimum=0, maximum=1, interval="100ms", wait_count=50)
        with distributed.Client(adaptive, set_as_default=False) as client:
            assert len(ask(counters(client, 2), [0, 1], run=Run(time_limit=60))) == 2


def test_the_solver_of_a_run_reaches_the_workers(client):
    class Member:
        def solver(self, *, run):
            return run.solver

    assert Cluster.of(client).host([Member]).call("solver", [(0, ())], Run(solver="scs")) == ["scs"]


def test_a_failing_oracle_is_named_with_its_traceback(client):
    def hook(name, answer):
        return 1 / 0 if name == "menu 3" else answer

    with pytest.raises(bo.SolverError, match="'menu 3' raised ZeroDivisionError") as failure:
        runs.opaque(hook=hook).solve(executor=client)
    assert "in hook" in failure.value.__notes__[0] and isinstance(failure.value.result, bo.Result)


@pytest.mark.parametrize(("held", "reason"), [(threading.Lock(), "lock"), (cp.Variable(), "CVXPY")])
def test_an_oracle_that_cannot_be_sent_is_named(held, reason, client):
    with pytest.raises(bo.ModelError, match=f"block 'menu .' cannot be sent.*{reason}"):
        runs.opaque(hook=lambda name, answer: (held, answer)[1]).solve(executor=client)


def test_an_oracle_that_the_workers_cannot_load_is_reported(client):
    class Unloadable:
        def __reduce__(self):
            return __import__, ("a_module_that_only_the_client_has",)

    with pytest.raises(bo.SolverError, match=r"a_module_that_only_the_client_has.*can import"):
        runs.opaque(hook=Unloadable()).solve(executor=client)


def test_a_lost_connection_leaves_the_best_result(client):
    with pytest.raises(bo.SolverError, match="Dask cluster failed") as failure:
        runs.opaque().solve(executor=client, callback=lambda _progress: client.close())
    assert -np.inf < failure.value.result.bound <= optimum("opaque")


def test_mistakes(client, monkeypatch):
    with pytest.raises(bo.ModelError, match="workers or executor"):
        runs.opaque().solve(executor=client, workers=2)
    with pytest.raises(bo.ModelError, match=r"distributed\.Client"):
        runs.opaque().solve(executor=4)
    client.close()
    with pytest.raises(bo.ModelError, match="closed"):
        runs.opaque().solve(executor=client)
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(bo.ModelError, match=r"blockopt\[dask\]"):
        runs.opaque().solve(executor=client)


def test_the_command_line_takes_a_scheduler(client, tmp_path, capfd):
    path = save(tmp_path, "model.mps", MPS)
    save(tmp_path, "model.dec", DEC)
    words = ["solve", str(path), "--json", "--method", "proximal", "--scheduler"]
    assert main([*words, client.scheduler.address]) == 0
    printed = json.loads(capfd.readouterr().out)
    assert printed["value"] == approx(highs_optimum(path)) and printed["stats"]["counts"]["bytes_received"]
    assert main([*words, ""]) == 2


def test_a_worker_killed_between_sweeps_changes_no_answer(client):
    victim = min(client.run(os.getpid).values())
    reports = []

    def kill(progress):
        reports.append(progress)
        if len(reports) == 1:
            os.kill(victim, 9)

    result = runs.opaque().solve(executor=client, callback=kill)
    check(result, optimum("opaque"))
    assert result.stats.counts["shares_lost"] >= 1


def test_a_worker_that_dies_in_a_batch_is_replaced_and_its_successor_gets_a_share(client, tmp_path):
    def die_once(name, answer):
        if name == "menu 2" and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return answer

    pool = counters(client, 8)
    ask(pool, range(8))
    result = runs.opaque(hook=die_once).solve(executor=client)
    check(result, optimum("opaque"))
    assert result.stats.counts["shares_lost"] >= 1

    def balanced():
        places = [place for place, _ in ask(pool, range(8))]
        return places.count(places[0]) == 4

    eventually(balanced)


def test_an_oracle_that_kills_every_worker_is_named(client, monkeypatch):
    monkeypatch.setattr(cluster, "_MOST_LOSSES", 1)
    with pytest.raises(bo.SolverError, match=r"were lost while they solved.*'menu 2'"):
        runs.opaque(hook=lambda name, answer: os._exit(1) if name == "menu 2" else answer).solve(
            executor=client
        )
