"""Build an export, and call it as a C program would. Also the cases that the suite shares with targets/desktop.py."""

import ctypes
from ctypes import c_double, c_int
from functools import cache, partial
from types import SimpleNamespace

import casadi as ca
import numpy as np

import mhe
from mhe._engine import compiler

OK, FAILED, REFUSED = range(3)
FLAGS = ("status", "trusted", "note", "doubt", "sensor", "restarted", "iterations", "inaccurate")
AWKWARD_NAMES = ("a*/ #error ??/ $mark exported_init", 'θ b"); %n %s\\')


class Exported:
    """One state of an export. `edit` may change the source before it is built."""

    def __init__(self, estimator, folder, edit=lambda text: text, **options):
        self.result, system = mhe.export(estimator, folder, "it", **options), estimator.system
        source = (folder / "it.c").read_text().replace('#include "it.h"', (folder / "it.h").read_text())
        source += "size_t size(void) { return sizeof(it_state); }"
        self.library = compiler.load_source(edit(source), "-O0", lambda _: None)
        self.library.it_explain.restype, self.library.size.restype = ctypes.c_char_p, ctypes.c_size_t
        arrays = [("at_bound", c_int * system.n), ("rejected", c_int * system.ny), ("z", c_double * system.nz)]
        self._head = type("Head", (ctypes.Structure,), {"_fields_": [(flag, c_int) for flag in FLAGS] + arrays})
        self.n, self.state = system.n, np.zeros(self.library.size() // 8)
        self.init()

    def init(self):
        self.library.it_init(_pointer(self.state))

    def update(self, y, u=None):
        mean, cov = np.zeros(self.n), np.zeros((self.n, self.n))
        status = self.library.it_update(*map(_pointer, (self.state, y, u, mean, cov)))
        head = self._head.from_buffer_copy(self.state)
        assert status == head.status
        fields = {name: np.array(getattr(head, name)) for name, _ in head._fields_}
        return SimpleNamespace(mean=mean, cov=cov, text=self.explain(), **fields)

    def predict(self, u=None, end=None):
        if end is not None:
            return self.library.it_predict_to(*map(_pointer, (self.state, u, end)))
        return self.library.it_predict(_pointer(self.state), _pointer(u))

    def explain(self):
        return self.library.it_explain(_pointer(self.state)).decode()

    def run(self, y, u):
        """The results of `update`, each with the samples first."""
        rows = []
        for reading, held in zip(y, u, strict=True):
            rows.append(vars(self.update(reading, held)))
            self.predict(held)
        return SimpleNamespace(**{key: np.array([row[key] for row in rows]) for key in rows[0]})


def distance(got, history):
    """The largest difference of a mean or a standard deviation at each sample, in standard deviations."""
    sd, theirs = (np.sqrt(np.abs(np.diagonal(r.cov, axis1=1, axis2=2))) for r in (got, history))
    return (np.maximum(np.abs(got.mean - history.mean), np.abs(sd - theirs)) / (theirs + 1e-12)).max(axis=1)


def with_gaps(y):
    """A fifth of the readings go missing, and all of them for six rows."""
    y = np.where(np.random.default_rng(5).random(y.shape) < 0.2, np.nan, y)
    y[len(y) // 2 :][:6] = np.nan
    return y


def awkwardly_named():
    x = [ca.SX.sym(name) for name in AWKWARD_NAMES]
    u = [ca.SX.sym(name) for name in ("é", "int", "a.b", "a b")]
    model = mhe.Model(x=x, u=u, next=[0.9 * state + sum(u) for state in x], y={"/* sum": sum(x)})
    return mhe.KF(model, x0=np.arange(len(x)), P0=1, Q=1, R=1)


@cache
def failing_cases():
    """(build, y, u) by name. Most are of a DAE, whose readings have a spike, an absurd value and a lasting jump.

    Where an input is negative, the first makes its rates fail, the second its outputs, and the third its limits.
    """
    a, b, z, k = (ca.SX.sym(name) for name in "abzk")
    u = ca.SX.sym("u", 3)
    equations = {"ode": [ca.sqrt(u[0]) - k * a**2, z - b], "alg": [z + z**3 - a], "y": [z + ca.sqrt(u[1]), b]}
    model = mhe.Model(x=[a, b], z=[z], u=u, p=[k], p0=[1], bounds={"a": (0, None)}, **equations)
    tuning = {"dt": 0.3, "x0": [0.8, 0.5], "P0": 0.1, "Q": 1e-4, "R": 1e-3, "estimate": {"k": mhe.Unknown(0.2)}}
    inputs = 1 + 0.5 * np.sin(np.arange(100)[:, None] * [0.3, 0.2, 0])
    y = model.simulate([1, 0.6], inputs, dt=0.3, Q=1e-4, R=1e-3, seed=1).y
    inputs[[10, 24, 25], 0] = inputs[[0, 17, 31, 32], 1] = inputs[[38, 46, 47], 2] = -1
    y[54, 0], y[58, 1], y[70:], y[5::7, 0] = 40, 1e30, y[70:] + 0.6, np.nan
    limited = partial(mhe.MHE, model, constraints=[a <= 5 * u[2]], horizon=4, **tuning)
    capped = mhe.SQP(max_iterations=3)
    builds = {
        "ekf": partial(mhe.EKF, model, **tuning),
        "rti": partial(limited, solver="rti"),
        "sqp": partial(limited, solver=capped),
        "converged": partial(limited, solver=mhe.SQP(fallback=False)),
        "robust rti": partial(limited, solver="rti", loss="huber"),
        "robust sqp": partial(limited, solver=capped, loss="cauchy"),
        "no horizon": partial(limited, solver="rti", horizon=0),
        "no recovery": partial(limited, solver=capped, recover=False, objective="joint", horizon=1),
        "forgetting": partial(limited, solver="rti", arrival=mhe.EKFArrival(0.9), discretization="shooting"),
    }
    cases = {name: (build, y, inputs) for name, build in builds.items()}
    # Readings below any that the root can give pull a linear step out of its domain.
    rooted = mhe.Model(x=[a, b], u=u[0], next=[0.5 * a + 1, u[0] * b], y=[ca.sqrt(a), b])
    low, gains = np.tile([1.4, 0], (40, 1)), np.full((40, 1), 0.5)
    low[4:9, 0], low[12:26, 0], gains[34] = -3, -50, 1e200
    for name, build in {"ekf": mhe.EKF, "rti": partial(mhe.MHE, solver="rti", horizon=3)}.items():
        cases[f"{name}, out of the domain"] = partial(build, rooted, x0=[2, 0], P0=1, Q=0.1, R=0.01), low, gains
    return cases


@cache
def stated_cases():
    """(build, y, u) by name, for a turning shaft whose angle wraps. Its load changes with time, and fails once.

    Some are built, run and changed before they are exported.
    """
    angle, speed, torque, sign, drag, t = (
        ca.SX.sym(name) for name in ("angle", "speed", "torque", "sign", "drag", "t")
    )
    ode = [speed, torque - drag * speed**2 + 0.3 * ca.sin(t) * ca.sqrt(sign)]
    outputs = {"compass": angle, "meter": speed + 0.2 * torque + 0.1 * ca.cos(t)}
    given = {"x": [angle, speed], "u": [torque, sign], "p": [drag], "p0": [0.5], "t": t, "ode": ode, "y": outputs}
    model = mhe.Model(**given, periodic={"compass": 2 * np.pi})
    u = np.c_[1.5 + np.sin(np.arange(60)), np.ones(60)]
    y = with_gaps(model.simulate([0, 1], u, dt=0.4, R=1e-3, seed=0).y)
    y[:, 0] %= 2 * np.pi
    u[40, 1] = -1
    tuning = {"dt": 0.4, "x0": [0, 1.2], "P0": 0.1, "Q": 1e-3, "R": 1e-3}
    noisy = {"interpolate": ["torque"], "estimate": {"torque": mhe.Noise(0.3), "drag": mhe.Unknown(0.1)}}

    def changed(kind, options, tunings, reset):
        estimator = kind(model, **tuning, **options)
        estimator.run(y[:12], u[:12])
        for each in tunings:
            estimator.retune(**each)
        if reset:
            estimator.predict(u[11], dt=0.1), estimator.reset(mean={"speed": 1.5}, sd={"speed": 0.5})
        return estimator

    rti, sqp = {"solver": "rti", "horizon": 4}, {"solver": mhe.SQP(max_iterations=3), "horizon": 4}
    retuned, capped = {"Q": 2e-3, "R": {"meter": 0.01}, "p": {"drag": 0.45}}, {"bounds": {"speed": (0, 1.7)}}
    changes = {
        "ekf, retuned and reset": (mhe.EKF, {"interpolate": True}, [retuned], True),
        "rti, retuned and reset": (mhe.MHE, rti | {"interpolate": True}, [retuned, capped], True),
        "sqp, with its bounds lifted": (mhe.MHE, sqp | capped, [{"bounds": {"speed": (None, None)}}], False),
        "no horizon, reset": (mhe.MHE, rti | {"horizon": 0}, [], True),
    }
    cases = {name: (partial(changed, *change), y[12:], u[12:]) for name, change in changes.items()}
    builds = {"ekf": mhe.EKF, "rti": partial(mhe.MHE, **rti), "sqp": partial(mhe.MHE, **sqp)}
    return cases | {name: (partial(build, model, **tuning, **noisy), y, u) for name, build in builds.items()}


def _pointer(values):
    return None if values is None else np.ascontiguousarray(values, dtype=float).ctypes.data_as(ctypes.c_void_p)
