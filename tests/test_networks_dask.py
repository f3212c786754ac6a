"""Networks and the Monte Carlo comparison on one cluster of real processes, on this machine only."""

import asyncio
import os
import signal
import time
from functools import partial
from unittest.mock import patch

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from truth import reactor

import mhe
from mhe._engine import algebra
from mhe.case_studies import reactor_network, sensor_network
from mhe.networks import ConsensusMHE, PartitionedMHE

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")
cluster = pytest.importorskip("mhe.networks.cluster")


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path_factory.mktemp("dask"))}
    # The scheduler serves health checks over HTTP even without a dashboard.
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    # Here and on the workers, one build of the engine serves nodes of every size.
    options["preload"] = ["from mhe._engine import algebra\nalgebra.LARGEST_UNROLLED = 0"]
    with (
        patch.object(algebra, "LARGEST_UNROLLED", 0),
        dask.config.set({"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "1s"}),
        # By default a cluster gives a worker up after 15 s, and a restart on a busy machine can take longer.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "120s"}),
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


def train(**options):
    return PartitionedMHE(reactor_network.units(), dt=reactor_network.DT, horizon=3, **options)


def ring(**options):
    demo = sensor_network
    return ConsensusMHE(demo.MODEL, sensors=demo.SENSORS, links=demo.RING, **demo.TUNING, **options)


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def residents(client):
    def names():
        from mhe.networks.cluster import _resident

        return sorted(name for nodes in _resident.values() for name in nodes)

    return client.run(names)


@pytest.mark.parametrize(("build", "demo"), [(train, reactor_network), (ring, sensor_network)])
def test_the_cluster_gives_the_same_numbers(client, build, demo, tmp_path):
    truth, here = demo.simulate(8, 0), build()
    with build(client=client) as there:
        assert_array_equal(there.run(truth.y[:5], truth.u[:5]).values, here.run(truth.y[:5], truth.u[:5]).values)
        homes = there.workers
        assert len(set(homes.values())) == 2
        assert residents(client) == {w: sorted(n for n in homes if homes[n] == w) for w in homes.values()}
        there.save(tmp_path / "state")
        expected = here.run(truth.y[5:], truth.u[5:]).mean
        assert_allclose(build().restore(tmp_path / "state").run(truth.y[5:], truth.u[5:]).mean, expected, rtol=1e-9)
    until(lambda: not any(residents(client).values()))


def test_a_bad_option_is_the_same_error_from_a_worker(client):
    with pytest.raises(mhe.InputError, match="solver: unknown name 'best'"):
        train(client=client, solver="best")


@pytest.mark.parametrize(("rows", "error"), [(0, TimeoutError), (22, ZeroDivisionError)])
def test_a_call_in_which_one_node_raises_is_undone_on_every_worker(client, rows, error):
    class Picky:
        def solve(self, kernel):
            if kernel.window.y[-1, 0] == 7:
                raise error("seven")
            return mhe.SQP().solve(kernel)

    x, v = ca.SX.sym("x"), ca.SX.sym("v")
    model, tuning = mhe.Model(x=[x], u=[v], next=[0.5 * ca.sin(x + v)], y=[x + v]), {"x0": 0, "P0": 1, "Q": 1, "R": 1}
    units = {name: mhe.Unit(model, coupling={"v": f"{other}.x"}, **tuning) for name, other in ("ab", "ba")}
    y, here = np.sin(np.arange(100.0)).reshape(50, 2), PartitionedMHE(units, horizon=2, solver=Picky())
    with PartitionedMHE(units, horizon=2, solver=Picky(), client=client) as there:
        for network in (here, there) if rows else ():
            network.run(y[:rows])
        for readings in ([7, 1], [1, 7]):
            with pytest.raises(error, match="seven"):
                there.update(readings)
        # The longer of these runs passes a checkpoint before it fails.
        with pytest.raises(error, match="seven"):
            there.run([*y[: rows // 2], [1, 7]])
        assert there.t == here.t
        assert_array_equal(there.run(y[:3]).values, here.run(y[:3]).values)


def test_results_that_are_slow_to_fetch_arrive_and_leave_the_client_whole(client, monkeypatch):
    """On a busy machine, a look for a result may end just as Dask is about to fetch it."""
    truth, fetch = reactor_network.simulate(1, 0), client._gather_remote

    async def slowly(*arguments):
        await asyncio.sleep(0.05)
        return await fetch(*arguments)

    with train(client=client) as network, monkeypatch.context() as patched:
        patched.setattr(cluster, "FIRST_LOOK_SECONDS", 0.005)
        patched.setattr(client, "_gather_remote", slowly)
        assert_array_equal(network.run(truth.y, truth.u).values, train().run(truth.y, truth.u).values)
    assert client.submit(abs, -1).result() == 1


def test_the_comparison_gives_the_same_scores(client):
    model, tuning = reactor()
    noise = {key: tuning[key] for key in ("dt", "Q", "R")}
    simulate = partial(model.simulate, [0.877, 324.5], np.full(20, 300.0), **noise)
    estimators = {kind.__name__: partial(kind, model, **tuning) for kind in (mhe.MHE, mhe.EKF)}
    here, there = (mhe.compare(estimators, simulate, 4, executor=e).scores for e in (None, client.get_executor()))
    for metric in here.keys() - {"step_ms"}:
        assert_array_equal(there[metric], here[metric])


@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="needs a way to pause a process")
def test_a_frozen_worker_leaves_the_others_running_and_catches_up(client, monkeypatch):
    truth = reactor_network.simulate(20, 0)
    with train(client=client, forecasts=0) as network:
        network.run(truth.y[:4], truth.u[:4])
        frozen, flights = network.workers["reactor2"], network._exchange._flights
        pid, skipped = client.run(os.getpid)[frozen], [0]

        def clock():
            """The timeout runs out once only the frozen worker is awaited, however busy this machine is."""
            if frozen in flights and all(flight.answer.done() for w, flight in flights.items() if w != frozen):
                skipped[0] += network.timeout
            return time.monotonic() + skipped[0]

        monkeypatch.setattr(cluster, "monotonic", clock)
        os.kill(pid, signal.SIGSTOP)
        try:
            with pytest.warns(mhe.EstimationWarning, match="reactor2: silent"):
                during = network.run(truth.y[4:8], truth.u[4:8])
        finally:
            os.kill(pid, signal.SIGCONT)
        assert network.silent == ("reactor2",) and not during.ok.any()
        assert network.estimates["separator"].status == "ok; no news from reactor2"
        assert np.ptp(during["reactor2.T"]) == 0 < np.ptp(during["separator.T"])
        monkeypatch.undo()
        until(lambda: all(flight.answer.done() for flight in flights.values()))
        after = network.run(truth.y[8:], truth.u[8:])
    assert after.ok.all()
    assert_allclose(after.x[-1], train(forecasts=0).run(truth.y, truth.u).x[-1], rtol=0.01)


def test_a_killed_workers_nodes_restart_from_their_checkpoints(client):
    truth, estimates = reactor_network.simulate(25, 0), []
    with train(client=client, timeout=120, forecasts=1) as network:
        victim = network.workers["reactor1"]
        pid = client.run(os.getpid)[victim]
        for k, estimate in enumerate(network.replay(truth.y, truth.u)):
            estimates.append(estimate)
            if k == 21:
                assert network._exchange.lines["reactor1"].journal[0][0] == "load"
                os.kill(pid, getattr(signal, "SIGKILL", signal.SIGTERM))
        assert victim not in network.workers.values()
    history = mhe.History.of(estimates)
    assert history.ok.all()
    assert_allclose(history.values, train(forecasts=1).run(truth.y, truth.u).values, rtol=1e-7, atol=1e-10)


def test_a_round_waits_for_the_last_worker_to_restart(client):
    truth = reactor_network.simulate(6, 0)
    client.wait_for_workers(2, timeout=60)
    with train(client=client, timeout=120, forecasts=0) as network:
        network.run(truth.y[:3], truth.u[:3])
        victims = client.run(os.getpid)
        for pid in victims.values():
            os.kill(pid, getattr(signal, "SIGKILL", signal.SIGTERM))
        until(lambda: not victims.keys() & client.nthreads().keys())
        history = network.run(truth.y[3:], truth.u[3:])
    client.wait_for_workers(2, timeout=60)
    assert history.ok.all()
    assert_allclose(history.values, train(forecasts=0).run(truth.y, truth.u).values[3:], rtol=1e-7, atol=1e-10)


def test_a_cluster_that_stays_empty_holds_up_one_round(client, monkeypatch):
    truth = reactor_network.simulate(6, 0)
    with train(client=client, forecasts=0) as network:
        network.run(truth.y[:2], truth.u[:2])
        network.timeout = 1
        with monkeypatch.context() as patched:
            pauses = []
            patched.setattr(client, "nthreads", dict)
            patched.setattr(cluster, "sleep", pauses.append)
            patched.setattr(cluster, "monotonic", lambda: sum(pauses))
            network._exchange._homes.clear()
            with pytest.warns(mhe.EstimationWarning, match="silent"):
                assert not network.run(truth.y[2:5], truth.u[2:5]).ok.any()
            assert sum(pauses) == network.timeout
        network.timeout = 60
        assert network.run(truth.y[5:], truth.u[5:]).ok.all()
