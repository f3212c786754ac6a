"""Unknowns against their exact posterior, on simulated logs of models that are linear once the unknowns are given."""

from dataclasses import dataclass
from functools import cache
from itertools import product

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares, minimize
from truth import SOLVERS, Posterior, kalman_bank

import mhe

x, v, z, u, a, b = (ca.SX.sym(name) for name in "xvzuab")
SAMPLES = 150
INPUT = np.resize(np.repeat([1.0, -1.0], 12), SAMPLES)


def matrices(*rows):
    entries = np.broadcast_arrays(*(entry for row in rows for entry in row))
    return np.stack(entries, axis=-1).reshape(*entries[0].shape, len(rows), -1)


def lag(tau, gain=1.0):
    pole = np.exp(-1 / tau)
    return matrices([pole]), matrices([gain]), INPUT[:, None, None] * (1 - pole)[:, None]


@dataclass
class Case:
    """`linear` gives A, C and the drive for arrays of the unknowns; `unknowns` has (truth, prior mean, prior sd)."""

    equations: dict
    linear: object
    unknowns: dict
    Q: object
    R: float

    @property
    def tuning(self):
        return {"dt": 1, "x0": np.zeros(len(self.equations["x"])), "P0": 1, "Q": self.Q, "R": self.R}

    def model(self):
        symbols = [{"a": a, "b": b}[name] for name in self.unknowns]
        return mhe.Model(u=[u], p=symbols, p0=[mean for _, mean, _ in self.unknowns.values()], **self.equations)

    def estimate(self, **more):
        return {name: mhe.Unknown(sd, **more) for name, (*_, sd) in self.unknowns.items()}

    def estimator(self, kind=mhe.MHE, **options):
        return kind(self.model(), **{**self.tuning, "estimate": self.estimate(), **options})


CASES = {
    "time constant": Case({"x": [x], "ode": [(u - x) / a], "y": {"y": x}}, lag, {"a": (4, 5, 1)}, 0.09, 0.16),
    "gain": Case(
        {"x": [x], "next": [0.8 * x + 0.2 * u], "y": {"y": a * x}},
        lambda gain: lag(0 * gain - 1 / np.log(0.8), gain),
        {"a": (2, 1.7, 0.4)},
        0.09,
        0.25,
    ),
    "two unknowns": Case(
        {"x": [x], "ode": [(u - x) / a], "y": {"y": b * x}}, lag, {"a": (4, 4.5, 0.8), "b": (2, 1.8, 0.3)}, 0.04, 0.25
    ),
    "singular Q": Case(
        {"x": [x, v], "next": [0.7 * x + 0.5 * v, a * v - 0.2 * x + 0.1 * u], "y": {"y": x}},
        lambda a: (matrices([0.7, 0.5], [-0.2, a]), [[1, 0]], INPUT[:, None, None] * [0, 0.1]),
        {"a": (0.6, 0.45, 0.15)},
        np.array([0, 0.25]),
        0.16,
    ),
    "DAE": Case(
        {"x": [x], "z": [z], "ode": [z], "alg": [a * z + x - u], "y": {"y": x}}, lag, {"a": (4, 5, 1)}, 0.09, 0.16
    ),
}


@cache
def log(name, seed=0):
    case, rng = CASES[name], np.random.default_rng(seed)
    A, C, drive = case.linear(*np.array([[true] for true, *_ in case.unknowns.values()], float))
    state, y = rng.normal(size=A.shape[-1]), []
    for push in drive[:, 0]:
        y.append(np.ravel(C) @ state + case.R**0.5 * rng.normal())
        state = A[0] @ state + push + np.sqrt(case.Q) * rng.normal(size=len(state))
    return np.array(y)


@cache
def exact(name, samples, seed=0):
    case = CASES[name]
    _, means, sds = np.array([*case.unknowns.values()]).T
    axes = [mean + sd * np.linspace(-4, 4, 1601 if len(sds) == 1 else 121) for mean, sd in zip(means, sds, strict=True)]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    A, C, drive = case.linear(*grid.T)
    likelihood = kalman_bank(log(name, seed)[:samples], 0, 1, A, C, case.Q, case.R, drive[:samples])[2][-1]
    return Posterior.on(grid, likelihood, means, sds)


def run(name, samples, **options):
    return CASES[name].estimator(**options).run(log(name)[:samples], INPUT[:samples])


def assert_posterior(history, name, names=None, within=0.5):
    truth, names = exact(name, len(history.t)), names or list(CASES[name].unknowns)
    assert all(history.ok)
    assert_allclose(([history[n][-1] for n in names] - truth.mean) / truth.sd, 0, atol=within)
    assert_allclose([history.sd(n)[-1] for n in names], truth.sd, rtol=0.3)


@pytest.mark.parametrize(
    ("name", "solver"),
    [*product(CASES, ["sqp", "rti"]), ("gain", "advanced-step"), ("time constant", "ipopt")],
)
def test_every_solver_finds_the_posterior(name, solver):
    samples = SAMPLES if solver in ("sqp", "rti") else 40
    assert_posterior(run(name, samples, solver=solver, horizon=6), name)


@pytest.mark.parametrize("arrival", ["qr", "ukf", "enkf", "particle"])
@pytest.mark.parametrize("name", ["gain", "time constant"])
def test_every_arrival_cost_finds_the_posterior(name, arrival):
    assert_posterior(run(name, 60, arrival=arrival, horizon=6), name, within=0.7)


@pytest.mark.parametrize("name", CASES)
def test_smoothing_gives_the_mode_of_the_marginal_posterior(name):
    samples = SAMPLES
    found, truth = CASES[name].estimator(mhe.FIE).smooth(log(name)[:samples], INPUT[:samples]), exact(name, samples)
    error = ([found[n][-1] for n in CASES[name].unknowns] - truth.mode) / truth.sd
    assert_allclose(error, 0, atol=0.03 if len(error) == 1 else 0.12)


def test_the_real_time_iteration_is_trusted_while_it_tracks_the_posterior():
    assert np.mean(run("gain", SAMPLES, solver="rti").trusted) >= 0.97


def test_huber_loss_on_clean_data_keeps_the_posterior():
    assert_posterior(run("gain", SAMPLES, loss="huber"), "gain", within=0.7)


@pytest.mark.parametrize("solver", SOLVERS[:3])
def test_an_active_bound_holds_one_unknown_and_the_other_takes_its_conditional_mode(solver):
    case, y, taus = CASES["two unknowns"], log("two unknowns")[:25], np.linspace(1, 8, 701)
    A, C, drive = lag(taus, 0.9)
    truth = Posterior.on(taus, kalman_bank(y, 0, 1, A, C, case.Q, case.R, drive[:25])[2][-1], 4.5, 0.8)
    estimate = {"a": mhe.Unknown(0.8), "b": mhe.Unknown(0.1, value=0.9, bounds=(None, 0.9))}
    found = case.estimator(estimate=estimate, solver=solver, horizon=6).run(y, INPUT[:25])
    assert found["b"][-1] == pytest.approx(0.9, abs=1e-4)
    assert abs(found["a"][-1] - truth.mode[0]) < 0.4 * truth.sd[0]


def test_a_drifting_gain_takes_the_mode_of_its_marginal_path():
    case, y, drift = CASES["gain"], log("gain")[:25], 0.05

    def cost(gains):
        mean, variance, total = 0, 1, ((gains[0] - 1.7) / 0.4) ** 2 + (np.diff(gains) ** 2).sum() / drift**2
        for gain, reading, held in zip(gains.tolist(), y.tolist(), INPUT.tolist(), strict=False):
            S, error = gain**2 * variance + case.R, reading - gain * mean
            total += error**2 / S + np.log(S)
            mean = 0.8 * (mean + variance * gain / S * error) + 0.2 * held
            variance = 0.64 * variance * case.R / S + case.Q
        return total / 2

    found = case.estimator(mhe.FIE, estimate=case.estimate(drift=drift)).smooth(y, INPUT[:25])
    assert_allclose((found["a"] - minimize(cost, np.full(25, 1.7)).x) / found.sd("a"), 0, atol=0.1)


def test_the_joint_objective_is_the_classical_minimiser_and_is_biased():
    case, y = CASES["gain"], log("gain")[:50]

    def residuals(point):
        gain, path = point[0], point[1:]
        noise = path[1:] - 0.8 * path[:-1] - 0.2 * INPUT[:49]
        return np.r_[(gain - 1.7) / 0.4, path[0], noise / case.Q**0.5, (y - gain * path) / case.R**0.5]

    best, truth = least_squares(residuals, np.r_[1.7, y / 1.7], xtol=1e-13, ftol=1e-13).x, exact("gain", 50)
    found = case.estimator(mhe.FIE, objective="joint").smooth(y, INPUT[:50])
    assert_allclose(np.r_[found["a"][-1], found["x"]], best, atol=2e-3)
    assert best[0] > truth.mean[0] + 2 * truth.sd[0]


@pytest.mark.parametrize("network", ["partitioned", "consensus"])
def test_the_networks_find_the_posterior(network):
    case, samples = CASES["gain"], 100
    y, held = log("gain")[:samples], INPUT[:samples]
    if network == "consensus":
        assert_posterior(case.estimator(mhe.ConsensusMHE, sensors={"n": ["y"]}, links=[]).run(y, held), "gain")
    else:
        unit = mhe.Unit(case.model(), x0=[0], P0=1, Q=case.Q, R=case.R, estimate=case.estimate())
        assert_posterior(mhe.PartitionedMHE({"n": unit}, dt=1).run(y, held), "gain", ["n.a"])


@pytest.mark.parametrize(("name", "solver"), [("two unknowns", "sqp"), ("singular Q", "rti"), ("DAE", "rti")])
def test_c_and_numpy_agree(name, solver, monkeypatch):
    compiled = run(name, 14, solver=solver, horizon=4)
    monkeypatch.setenv("MHE_COMPILE", "0")
    plain = run(name, 14, solver=solver, horizon=4)
    assert_allclose(compiled.mean, plain.mean, atol=1e-5)
    assert_allclose(compiled.cov, plain.cov, atol=1e-5)
    assert list(compiled.trusted) == list(plain.trusted)


def copies_of_a_curve(count=44):
    """One random level, which every other state follows along its own curve, with almost no noise."""
    x, gain = ca.SX.sym("x", count), ca.SX.sym("gain")
    bent = [ca.exp(rate * x[0]) for rate in np.linspace(0.5, 1.5, count - 1)]
    model = mhe.Model(x=x, p=gain, p0=[1], next=[0.5 * x[0], *bent], y=[gain * x[0] + 1])
    noise = {"Q": mhe.sd([0.1, *[1e-3] * (count - 1)]), "R": 0.04}
    start = np.r_[0, np.ones(count - 1)]
    return model, noise, {"x0": start, "P0": noise["Q"], "estimate": {"gain": mhe.Unknown(0.01)}, **noise}


@pytest.mark.parametrize("solver", ["rti", "sqp"])
def test_a_large_model_is_not_too_sure_of_combinations_of_its_states(solver):
    model, noise, tuning = copies_of_a_curve()
    truth = model.simulate(tuning["x0"], samples=150, seed=0, **noise)
    ours, classical = (
        mhe.MHE(model, horizon=3, solver=solver, objective=objective, **tuning).run(truth.y)
        for objective in ("marginal", "joint")
    )

    def nees(history):
        errors = (history.x - truth.x)[..., None]
        return np.mean(errors * np.linalg.solve(history.P, errors))

    assert nees(classical) > 4
    assert 0.8 < nees(ours) < 1.3
    assert_allclose(ours.sd("x_9"), classical.sd("x_9"), rtol=0.05)


@pytest.mark.parametrize("horizon", [3, 9], ids=["fewer readings than states", "more"])
def test_the_force_on_a_model_of_any_size_is_that_of_numpy(horizon, monkeypatch):
    x = ca.SX.sym("x", 18)
    model = mhe.Model(x=x, p=[a, b], p0=[0.3, 1], next=0.6 * x + a * x[[17, *range(17)]], y=b * x[::6])
    tuning = {"x0": np.zeros(18), "P0": 1, "Q": 1, "R": 0.1, "estimate": {"a": mhe.Unknown(0.1), "b": mhe.Unknown(0.2)}}
    y = model.simulate(np.zeros(18), samples=14, Q=1, R=0.1, seed=0).y
    y[5], y[7, 1] = np.nan, np.nan
    compiled, joint = (
        mhe.MHE(model, horizon=horizon, objective=objective, **tuning).run(y) for objective in ("marginal", "joint")
    )
    monkeypatch.setenv("MHE_COMPILE", "0")
    assert_allclose(compiled.mean, mhe.MHE(model, horizon=horizon, **tuning).run(y).mean, atol=1e-4)
    assert abs(compiled["b"][-1] - joint["b"][-1]) > 0.05


def test_a_restored_large_model_has_the_same_covariance(tmp_path):
    model, _, tuning = copies_of_a_curve()
    first = mhe.MHE(model, horizon=3, **tuning)
    first.run([1.1, 0.9, 1.2])
    first.predict()
    first.save(tmp_path / "state.npz")
    second = mhe.MHE(model, horizon=3, **tuning).restore(tmp_path / "state.npz")
    assert_allclose(second.update(1.0).cov, first.update(1.0).cov, rtol=1e-9, atol=1e-15)


def test_a_bound_narrows_a_trace_component_as_it_does_any_other(each_implementation):
    x = ca.SX.sym("x")
    model = mhe.Model(x=x, next=x, y=x, bounds={"x": (0, None)})
    plain, trace = (
        mhe.MHE(model, x0=unit, P0=unit**2, Q=unit**2, R=unit**2).update(-3 * unit).sd("x") / unit
        for unit in (1, 3e-82)
    )
    assert trace == pytest.approx(plain, rel=1e-6)
