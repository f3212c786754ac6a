"""Drive every C source on simulated data, for .ci/sanitisers. Few sizes are used, since each size is a build."""

import ctypes
import time
import warnings

import casadi as ca
import numpy as np

import mhe
from mhe._engine import structures
from mhe._window import table
from mhe.models.plants import batch_reactor, cstr
from mhe.solvers.native import NativeKernel

LIBC = ctypes.CDLL(None)
# IPOPT is loaded in a way that AddressSanitizer refuses, and is not our code.
SOLVERS = ("rti", mhe.SQP(fallback=False))


def unpadded(count):
    """As `structures.aligned`, but with no spare numbers at either end for a stray access to hide in."""
    address = ctypes.c_void_p()
    assert not LIBC.posix_memalign(ctypes.byref(address), ctypes.c_size_t(64), ctypes.c_size_t(8 * count))
    array = np.ctypeslib.as_array((ctypes.c_double * count).from_address(address.value))
    array[:] = 0
    return array


def readings(model, x, inputs, tuning):
    """Simulated by Euler's method, since CVODES is loaded as IPOPT is."""
    z, p, rows = ca.DM(model.z0), list(model.p0.values()), []
    for u in inputs:
        rows.append(model.output(x, z, u, p).full().ravel())
        for _ in range(1 if model.discrete else 10):
            rate, residual = model.dynamics(x, z, u, p)
            x, z = rate if model.discrete else x + rate * tuning["dt"] / 10, z - residual / 2
    return np.random.default_rng(3).normal(rows, np.sqrt(tuning["R"]))


def drive(estimator, y, u):
    """Blocks of rows, then single calls with bad readings, gaps, and repeated and late readings."""
    half, dt, y = len(y) // 2, estimator.dt, y.copy()
    y[5::7], y[8, 0], y[half + 3, 0], y[half + 6, -1] = np.nan, y[8, 0] + 6, 9999, 1e30
    estimator.run(y[:half], u[:half])
    for k in range(half, len(y)):
        estimator.predict(u[k - 1], {2: 0.4 * dt, 9: 5 * dt}.get(k - half) if not estimator.model.discrete else None)
        estimate = estimator.update(y[k], u[k])
        assert np.isfinite(estimate.x).all()
        if k % 5 == 0:
            estimator.update(y[k], u[k])
        if k % 6 == 0 and isinstance(estimator, mhe.MHE) and len(times := estimator.window().t) > 2:
            estimator.update(y[k - 1], u[k - 1], t=times[-2] if estimator.model.discrete else times[-2:].mean())
    # A lasting jump loses trust, so that the window holds its past and is challenged.
    estimator.run(np.resize(y[1] + 8, (25, y.shape[1])), np.resize(u[-1], (25, u.shape[1])))


def case(name, model, start, u, tuning, *variants):
    began = time.perf_counter()
    y = readings(model, start, u, tuning)
    for options in variants:
        for solver in [options["solver"]] if "solver" in options else SOLVERS:
            estimator = mhe.MHE(model, **{"horizon": 5, "solver": solver, **tuning, **options})
            assert isinstance(estimator._kernel, NativeKernel), f"{name} did not run in C"
            drive(estimator, y, u)
    drive(mhe.EKF(model, **tuning), y, u)
    print(f"{name}: {time.perf_counter() - began:.0f} s", flush=True)


def tank():
    tuning = {"dt": 0.05, "x0": [0.7, 320], "P0": mhe.sd(0.2, 5), "Q": mhe.sd(0.002, 0.1), "R": 0.25}
    one = {"estimate": {"UA": mhe.Unknown(1e4, drift=10)}, "bounds": {"cA": (0, 0.8)}}
    hurried = [mhe.SQP(max_iterations=3), mhe.SQP(cost_tolerance=1e-3), mhe.SQP(time_budget=0)]
    variants = [{}, {"timing": True}, {"discretization": "shooting"}, *({"solver": solver} for solver in hurried)]
    variants += [one, one | {"loss": "huber"}, one | {"horizon": 0}, one | {"arrival": "qr"}]
    case("tank", cstr.build(), cstr.COLD_STATE, np.resize(np.repeat([300.0, 302, 298], 9), (40, 1)), tuning, *variants)


def batch():
    """Vague states on their bounds bring in the start from inside, the line search and truncation."""
    tuning = {"dt": 0.25, "x0": [0, 0, 4], "P0": 0.25, "Q": 1e-6, "R": 0.0625}
    variants = {"horizon": 2}, {"horizon": 0}, {"horizon": 10, "loss": "cauchy"}
    case("batch", batch_reactor.build(), [0.5, 0.05, 0], np.zeros((40, 0)), tuning, *variants)


def switches():
    """A DAE with feedthrough and kinks, at which the steps are averaged."""
    a, b, z, u = (ca.SX.sym(name) for name in "abzu")
    ode = [u - ca.sqrt(ca.fmax(a, 0)), ca.fmin(z, 0.2) - b - ca.if_else(b > 0.1, 0.3 * (b - 0.1), 0)]
    y = [ca.fmin(a, 0.3) + 0.3 * a + z + b + 0.1 * u]
    model = mhe.Model(x=[a, b], z=[z], u=[u], ode=ode, alg=[z + z**3 - a], y=y, bounds={"a": (0, None)})
    tuning = {"dt": 0.5, "x0": [0.5, 0], "P0": 0.1, "Q": 1e-3, "R": 1e-3}
    case("switches", model, [0.3, 0.1], np.resize(np.repeat([0.55, 0, 0.45], 20), (60, 1)), tuning, {})


def limits():
    """An equality, and hard, soft and dependent limits."""
    model = mhe.Model.linear([[0.9, 0.2], [-0.2, 0.9]], [[1], [0.5]], [[1, 0.3]], [[0.2]])
    a, b = ca.vertsplit(model.x)
    mixed = [a + b <= 0.5, 2 * a + 2 * b <= 1, mhe.Constraint(b + 0.1 * b**3, -0.3, 0.3, weight=20)]
    many = {"horizon": 70, "bounds": dict.fromkeys(model.states, (-0.05, 0.05))}
    tuning = {"dt": 1, "x0": [0, 0], "P0": 1, "Q": 0.1, "R": 0.1}
    u = np.random.default_rng(0).normal(size=(90, 1))
    case("limits", model, [0, 0], u, tuning, {"constraints": mixed}, {"constraints": [a == 2 * b, a <= 1]}, many)


def chain():
    """Too many states to compile for their number; with several unknowns."""
    x, u, p = ca.SX.sym("x", 17), ca.SX.sym("u"), ca.SX.sym("p", 2)
    ode = ca.vertcat(u, p[0] * x[:-1]) - x - p[1] * x**2
    bounds = {f"x_{i}": (0, None) for i in range(17)} | {"p_1": (0, None)}
    model = mhe.Model(x=x, u=u, p=p, p0=[0.8, 0.3], ode=ode, y=[x[1], x[4] + x[5] ** 2, x[8]], bounds=bounds)
    unknowns = dict.fromkeys(model.parameters, mhe.Unknown(0.02, drift=1e-4))
    tuning = {"dt": 0.3, "x0": np.full(17, 0.1), "P0": 0.04, "Q": 1e-4, "R": 1e-2, "estimate": unknowns}
    case("chain", model, np.zeros(17), np.ones((30, 1)), tuning, {}, {"loss": "huber", "horizon": 0})


def band(n=200):
    """Enough states for the product that skips the zeros of a banded model."""
    model = mhe.Model.linear(0.5 * np.eye(n) + 0.4 * np.eye(n, k=1), C=np.eye(1, n))
    estimator = mhe.MHE(model, dt=1, horizon=1, x0=np.zeros(n), P0=1, Q=1, R=1)
    assert isinstance(estimator._kernel, NativeKernel), "band did not run in C"
    estimator.run(np.ones((3, 1)))


def changes():
    """A drive with all its parts, noises, and bounds that come and go while older nodes keep theirs."""
    a, b, u, k, t = (ca.SX.sym(name) for name in "abukt")
    ode, y = [u - k * a + 0.1 * ca.sin(t), a - b - 0.1 * b**3], {"a": a, "b": b}
    model = mhe.Model(x=[a, b], u=[u], p=[k], p0=[1], t=t, ode=ode, y=y, periodic={"b": 50})
    tuning = {"dt": 0.5, "x0": [0, 0], "P0": 1, "Q": 0.01, "R": 0.01, "interpolate": True}
    rng = np.random.default_rng(0)
    for solver in SOLVERS:
        estimator = mhe.MHE(model, horizon=6, solver=solver, estimate={"u": mhe.Noise(0.1)}, **tuning)
        assert isinstance(estimator._kernel, NativeKernel), "changes did not run in C"
        bounds = ({"bounds": dict.fromkeys("ab", pair)} for pair in ((0, 0.1), (None, None)))
        for change in ({"R": 0.02}, *bounds, {"p": [0.5]}, {"Q": mhe.Diffusion(0.01)}):
            estimator.retune(**change)
            estimator.run(rng.normal(1, 0.5, (9, 2)), np.ones(9))
            estimator.reset(sd={"b": 1})
            estimator.predict(1, 1.5, end=0)
            estimator.update([mhe.Below(1), 1], t=estimator.t - 0.2)


if __name__ == "__main__":
    structures.aligned = table.aligned = unpadded
    warnings.simplefilter("ignore", mhe.EstimationWarning)  # the readings are meant to make steps fail
    warnings.filterwarnings("error", ".*(could not build|no working C compiler|is not cached)")
    for each in (tank, batch, switches, limits, chain, band, changes):
        each()
