"""Partitioned and consensus MHE in one process."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from truth import SOLVERS, WALK_MEANS, WALK_READINGS, WALK_VARIANCES, Linear

import mhe
from mhe.case_studies import reactor_network, sensor_network
from mhe.diagnostics import observability
from mhe.diagnostics.scoring import score
from mhe.networks import ConsensusMHE, PartitionedMHE, Unit
from mhe.networks import network as shared

x, v, u = (ca.SX.sym(name) for name in "xvu")
UNIT = {"x0": [0], "P0": 1, "Q": 1, "R": 1}
WALK = mhe.Model(x=[x], next=[x], y={"x": x})
FOLLOWER = mhe.Model(x=[x], u=[v], next=[0.5 * x + 0.4 * v], y={"x": x})


def chain(coupling=None, follower=FOLLOWER, unit=None, **options):
    coupling = {"v": "a.x"} if coupling is None else coupling
    units = {"a": Unit(WALK, **UNIT), "b": Unit(follower, coupling=coupling, **{**UNIT, **(unit or {})})}
    return PartitionedMHE(units, **options)


def trio(problem, links=(("a", "b"), ("b", "c")), **options):
    sensors = {"a": ["y_0"], "b": [], "c": ["y_1"]}
    return problem.estimator(ConsensusMHE, **{"sensors": sensors, "links": links, **options})


def intersection_filter(problem, weights, sensors):
    """The textbook covariance-intersection filter: pool the predictions' information, then add one's own reading."""
    tuning, rows = problem.tuning, []
    nodes = [(tuning["x0"], tuning["P0"])] * len(weights)
    for y, held in zip(problem.y, problem.u, strict=True):
        updated = []
        for row, own in zip(weights, sensors, strict=True):
            own = [i for i in own if np.isfinite(y[i])]
            H = problem.C[own].T @ np.linalg.inv(tuning["R"][np.ix_(own, own)])
            information = sum(w * np.linalg.inv(P) for w, (_, P) in zip(row, nodes, strict=True)) + H @ problem.C[own]
            pull = sum(w * np.linalg.solve(P, m) for w, (m, P) in zip(row, nodes, strict=True))
            P = np.linalg.inv(information)
            updated.append((P @ (pull + H @ (y - problem.D @ held)[own]), P))
        rows.append(updated)
        nodes = [(problem.A @ m + problem.B @ held, problem.A @ P @ problem.A.T + tuning["Q"]) for m, P in updated]
    return [np.array([[node[part] for node in row] for row in rows]).swapaxes(0, 1) for part in (0, 1)]


@pytest.mark.parametrize(("solver", "horizon"), [*((solver, 3) for solver in SOLVERS), ("sqp", 0)])
def test_a_chain_follows_the_closed_form(solver, horizon):
    readings = np.column_stack([WALK_READINGS, [1, 2, np.nan, 3]])
    history = chain(solver=solver, horizon=horizon).run(readings)
    assert_allclose(history["a.x"], WALK_MEANS, atol=1e-6)
    mean, variance = 0.0, 1.0
    for k, y in enumerate(readings[:, 1]):
        if np.isfinite(y):
            mean, variance = mean + variance / (variance + 1) * (y - mean), variance / (variance + 1)
        assert_allclose([history["b.x"][k], history.sd("b.x")[k] ** 2], [mean, variance], atol=1e-6)
        # With any correlation between them, standard deviations add at worst.
        mean, variance = (
            0.5 * mean + 0.4 * WALK_MEANS[k],
            (0.5 * variance**0.5 + 0.4 * WALK_VARIANCES[k] ** 0.5) ** 2 + 1,
        )


def test_the_joined_model_is_the_plant():
    truth, network = reactor_network.simulate(2, 0), PartitionedMHE(reactor_network.units(), dt=0.01)
    point = truth.x[1], [], truth.u[1], []
    assert_allclose(network.model.dynamics(*point)[0].full(), truth.model.dynamics(*point)[0].full(), rtol=1e-12)
    assert network.model.inputs == ("reactor1.heat", "reactor2.heat", "separator.heat")


def test_forecasts_make_the_splitting_second_order():
    decay, follower = (mhe.Model(x=[x], u=[v], ode=[rate], y=[x]) for rate in (-x, v - x))
    units = {"a": Unit(decay, **{**UNIT, "x0": [1]}), "b": Unit(follower, coupling={"v": "a.x"}, **UNIT)}

    def error(dt, forecasts):
        network = PartitionedMHE(units, dt=dt, forecasts=forecasts)
        network.predict([0.0], dt=1.0)  # one long gap is taken a period at a time
        return abs(network.update(None)["b.x"] - np.exp(-1))

    assert error(0.2, 0) / error(0.1, 0) == pytest.approx(2, rel=0.1)
    assert error(0.2, 1) / error(0.1, 1) == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("solver", ["sqp", "ipopt"])
def test_sensors_that_see_a_neighbour_allow_for_its_error(solver):
    gauges = mhe.Model(x=[x], u=[v], next=[x], y=[x - v, x - 2 * v])
    estimate = chain(follower=gauges, solver=solver).update([0, 3, 1])
    S = np.ones((2, 2)) + np.outer([1, 2], [1, 2]) + np.eye(2)
    gain = np.linalg.solve(S, np.ones(2))
    assert_allclose([estimate["b.x"], estimate.P[1, 1]], [gain @ [3, 1], 1 - gain.sum()], atol=1e-6)
    assert_allclose(estimate.innovation_cov[1:, 1:], S)


def test_unknowns_algebraic_variables_and_constraints_stay_with_their_unit():
    k, z = ca.SX.sym("k"), ca.SX.sym("z")
    source = mhe.Model(x=[x], p=[k], p0=[1], ode=[k - x], y={"x": x})
    sink = mhe.Model(x=[x], z=[z], u=[v, u], ode=[z - x], alg=[z - v - u], y={"x": x})
    tuning = {"x0": [2], "P0": 1, "Q": 1e-6, "R": 1e-4}
    units = {
        "a": Unit(source, estimate={"k": mhe.Unknown(sd=3)}, options={"horizon": 2}, **tuning),
        "b": Unit(sink, coupling={"v": "a.k"}, constraints=[2 * x <= 5], **tuning),
    }
    history = PartitionedMHE(units, dt=0.5).run(np.tile([2.0, 3.0], (15, 1)), np.ones(15))
    assert_allclose([history.p["a.k"][-1], history["b.z"][-1], history["b.x"][-1]], [2, 3, 2.5], atol=1e-3)


def test_a_late_reading_reaches_its_unit():
    network = chain(horizon=2)
    network.run([[2, 0], [np.nan, 0], [3, 0]])
    assert network.update({"a.x": 4}, t=1)["a.x"] == pytest.approx(38 / 13)
    network.predict()
    with pytest.raises(mhe.LateReadingError, match="window of 'a'"):
        network.update({"a.x": 4}, t=0)
    assert network.update([5, 0])["a.x"] == pytest.approx(143 / 34)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"coupling": {"v": "a.level"}}, r"units\['b'\].coupling\['v'\] = 'a.level': unknown name 'level'"),
        ({"coupling": {"v": "c.x"}}, "unknown name 'c'"),
        ({"coupling": {"w": "a.x"}}, "unknown name 'w'"),
        ({"coupling": {"v": "x"}}, "expected 'unit.variable'"),
        ({"coupling": {"v": "b.x"}}, "cannot feed itself"),
        ({"unit": {"Q": -1}}, r"units\['b'\]: Q"),
        ({"unit": {"options": {"horizn": 3}}}, "Did you mean 'horizon'"),
        ({"unit": {"options": {"solver": "best"}}}, r"units\['b'\]: solver"),
        ({"follower": mhe.Model(x=[x], u=[v], ode=[v], y=[x]), "dt": 1}, "all continuous or all discrete"),
        ({"timeout": 0}, "timeout"),
        ({"client": "an address"}, "client: expected"),
    ],
)
def test_bad_partitions_are_named(arguments, message):
    with pytest.raises(mhe.InputError, match=message):
        chain(**arguments)


def test_a_silent_unit_is_held_flagged_and_catches_up():
    network = chain()
    network.update([2, 1])
    network.disconnect("a")
    for k in (1, 2):
        network.predict()
        with pytest.warns(mhe.EstimationWarning, match="a: silent"):
            estimate = network.update([WALK_READINGS[k], 1])
        assert not estimate.ok and network.silent == ("a",)
        assert (estimate["a.x"], estimate.P[0, 0]) == pytest.approx((1, 0.5 + k))
        assert network.estimates["b"].status == "ok; no news from a"
    network.reconnect("a")
    network.predict()
    estimate = network.update([5, 1])
    assert estimate.status == "ok" and estimate["a.x"] == pytest.approx(143 / 34)


@pytest.mark.filterwarnings("ignore::mhe.EstimationWarning")
def test_a_long_silence_takes_bounded_memory_and_can_be_saved(monkeypatch, tmp_path):
    monkeypatch.setattr(shared, "LONGEST_BACKLOG", 6)
    network = chain()
    network.disconnect("a")
    network.run(np.zeros((40, 2)))
    assert network._exchange.backlog("a") <= 7
    network.save(tmp_path / "state")
    restored = chain().restore(tmp_path / "state")
    restored.predict()
    assert restored.update([42, 0])["a.x"] == pytest.approx(41)  # the prior's variance has grown to 41
    network.reconnect("a")
    assert network.run(np.full((20, 2), 7.0))["a.x"][-1] == pytest.approx(7)


def test_a_failed_unit_is_named_and_recovers():
    class Once:
        def solve(self, kernel):
            return mhe.Outcome(False, "forced") if kernel.window.count == 2 else mhe.SQP().solve(kernel)

    with pytest.warns(mhe.EstimationWarning, match="b: forced"):
        history = chain(unit={"options": {"solver": Once()}}).run(np.ones((4, 2)))
    assert history.ok.tolist() == [True, False, True, True] and np.isfinite(history.x).all()


@settings(max_examples=8)
@given(seed=st.integers(0, 1000), horizon=st.integers(0, 8))
def test_consensus_is_the_covariance_intersection_filter(sized, seed, horizon):
    assert_intersection(Linear.random(sized(3, seed), samples=12), horizon=horizon)


@pytest.mark.parametrize("solver", SOLVERS[1:])
def test_every_solver_takes_the_consensus_term(solver):
    assert_intersection(Linear.random(3, samples=6, feedthrough=False), horizon=2, solver=solver)


def assert_intersection(problem, **options):
    network = trio(problem, **options)
    history = network.run(problem.y, problem.u)
    means, covs = intersection_filter(problem, np.array([[2, 1, 0], [1, 1, 1], [0, 1, 2]]) / 3, [[0], [], [1]])
    assert_allclose([h.x for h in network.histories.values()], means, atol=1e-5)
    assert_allclose([h.P for h in network.histories.values()], covs, atol=1e-5)
    assert_array_equal(history.x, network.histories["a"].x)
    # No node can know more than one that has every reading.
    assert np.linalg.eigvalsh(covs - problem.filtered()[1]).min() > -1e-8


def test_talk_without_readings_adds_no_information():
    sensors, ring = {"a": ["x"], "b": [], "c": []}, [("a", "b"), ("b", "c"), ("c", "a")]
    network = ConsensusMHE(WALK, sensors=sensors, links=ring, **{**UNIT, "Q": 0})
    network.run([2.0] + [np.nan] * 60)
    # The prior's information, and a third of the reading's.
    assert_allclose([[e.x[0], e.P[0, 0]] for e in network.estimates.values()], [[0.5, 0.75]] * 3)


def test_no_sensor_of_the_demo_can_detect_the_state_alone(little_compiled):
    truth, estimator = sensor_network.simulate(30, 0), mhe.MHE(sensor_network.MODEL, **sensor_network.TUNING)
    assert observability(estimator, truth.y, truth.u).observable
    for i in range(4):
        assert not observability(estimator, np.where(np.arange(4) == i, truth.y, np.nan), truth.u).detectable


def test_consensus_takes_biases_bounds_constraints_losses_and_exact_states():
    a, b = ca.SX.sym("a"), ca.SX.sym("b")
    model = mhe.Model(x=[a, b], next=[a, b], y={"first": a, "second": a}, bounds={"a": (None, 1.5)})
    tuning = {"x0": [0, 7], "P0": [1, 0], "Q": [1e-4, 0], "R": 0.01, "estimate": {"second": mhe.Bias(sd=5)}}
    graph = {"sensors": {"p": ["first"], "q": ["second"]}, "links": [("p", "q")]}
    y = np.tile([1.0, 3.0], (40, 1))
    y[30, 0] = 50
    history = ConsensusMHE(model, loss="cauchy", **graph, **tuning).run(y)
    assert_allclose(history.mean[[30, -1]], [[1, 7, 2]] * 2, atol=0.02)
    assert history.rejected[30] == ("first",)
    assert ConsensusMHE(model, **graph, **tuning).run(2 * y[:9]).at_bound[-1] == ("a",)
    assert ConsensusMHE(model, constraints=a + b <= 7.5, **graph, **tuning).run(y[:9]).x[-1, 0] == pytest.approx(0.5)


def test_a_ring_with_a_silent_node_stays_consistent(little_compiled):
    demo = sensor_network
    truth = demo.simulate(60, 1)
    network = ConsensusMHE(demo.MODEL, sensors=demo.SENSORS, links=demo.RING, **demo.TUNING)
    network.run(truth.y[:30], truth.u[:30])
    network.disconnect("node 1")
    with pytest.warns(mhe.EstimationWarning, match="node 1: silent"):
        history = network.run(truth.y[30:], truth.u[30:])
    assert_array_equal(history.x, network.histories["node 2"].x)
    assert network.histories["node 2"].status[-1] == "ok; no news from node 1"
    figures = score(history, truth.x[30:], demo.MODEL)
    assert figures["rmse"] < 0.15 and figures["nees"] < 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"links": [("a", "b")]}, "no path leads from 'a' to 'c'"),
        ({"links": [("a", "b"), ("b", "d")]}, "unknown name 'd'"),
        ({"links": ["ab"]}, "pairs"),
        ({"sensors": {"a": ["y_0"], "b": [], "c": []}}, "no node reads y_1"),
        ({"sensors": {"a": ["y_0"], "b": ["y_0"], "c": ["y_1"]}}, "given to 'a' and to 'b'"),
        ({"sensors": {"a": ["y0"]}}, "Did you mean 'y_0'"),
        ({"sensors": {"a": "y_0"}}, "expected a list"),
        ({"horizon": 51}, "horizon"),
    ],
)
def test_bad_graphs_are_named(arguments, message):
    with pytest.raises(mhe.InputError, match=message):
        trio(Linear.random(0), **arguments)


@pytest.mark.parametrize("kind", ["partitioned", "consensus"])
def test_a_checkpoint_continues_the_run(kind, tmp_path):
    problem = Linear.random(1, samples=20)
    follower = mhe.Model(x=[x], u=[v, u], next=[0.5 * x + ca.sin(v) + u], y=[x])

    def build(horizon=3):
        return chain(follower=follower, horizon=horizon) if kind == "partitioned" else trio(problem, horizon=horizon)

    first = build()
    first.run(problem.y[:10], problem.u[:10])
    first.save(tmp_path / "state")
    expected = first.run(problem.y[10:], problem.u[10:])
    for network in (build(), first):
        assert_allclose(network.restore(tmp_path / "state").run(problem.y[10:], problem.u[10:]).values, expected.values)
    with pytest.raises(mhe.InputError, match="different estimator"):
        build(horizon=4).restore(tmp_path / "state")


def test_a_closed_network_says_so():
    with chain() as network:
        network.update([1, 1])
    with pytest.raises(mhe.InputError, match="closed"):
        network.update([1, 1])
