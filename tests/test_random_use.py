"""Random small models with bounds and switches, under random calls and bad simulated readings, in C and in NumPy."""

import os
from functools import cache
from unittest.mock import patch

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mhe
from mhe._engine import compiler
from mhe.models import batch
from mhe.solvers import sqp
from mhe.solvers.reasons import PATIENCE

pytestmark = pytest.mark.filterwarnings("ignore::mhe.EstimationWarning")  # bad readings may make a step fail

DT, SENSOR, PROCESS, UPPER = 0.25, 0.03, 0.01, 2.0
# In standard deviations. On a kink the solver stops within KINK_CHECK, and rounding decides where.
AGREEMENT = 2 * sqp.KINK_CHECK
# Full steps, a line search, and twice averaging with its polish; from two starts; and then IPOPT.
MOST_ITERATIONS = 2 * (4 * PATIENCE + 2 * sqp.AVERAGING_ROUNDS * sqp.AVERAGING_PATIENCE) + sqp.FALLBACK_ITERATIONS

# The families share their sizes, and their coefficients are parameters, so that little is compiled.
FAMILIES = {
    "tanks": lambda a, b, u, p: [u - p[0] * root(a), p[0] * root(a) - p[1] * root(b)],
    "kinetics": lambda a, b, u, p: [u - ca.fmin(p[0] * a, p[2]) - 0.2 * a, ca.fmin(p[0] * a, p[2]) - p[1] * b],
    "overflow": lambda a, b, u, p: [u - p[0] * a - spill(a, p[2]), spill(a, p[2]) - p[1] * b**2],
}


def root(level):
    return ca.sqrt(ca.fmax(level, 0))


def spill(level, brim):
    return ca.if_else(level > brim, 3 * (level - brim), 0)


@cache
def family(name):
    a, b, u, p = *(ca.SX.sym(letter) for letter in "abu"), ca.SX.sym("p", 3)
    ode, bounds = FAMILIES[name](a, b, u, p), dict.fromkeys("ab", (0, UPPER))
    return mhe.Model(x=[a, b], u=[u], p=p, p0=[1, 1, 1], ode=ode, y=[a + 0.2 * b, b + 0.1 * b**2], bounds=bounds)


def script(model, calls, seed):
    """The calls as (method, arguments), with readings of a simulated plant that have the calls' faults."""
    rng, p = np.random.default_rng(seed), list(model.p0.values())
    x, t, last = np.array([0.5, 0.4]), 0.0, np.zeros(2)
    past = [(t, x)]

    def read(state, fault):
        nonlocal last
        y, i = model.output(state, [], 0, p).full().ravel() + SENSOR * rng.normal(size=2), rng.integers(2)
        spike, code = y[i] + rng.choice([-1, 1]) * SENSOR * 10 ** rng.uniform(0.7, 2.5), rng.choice([9999, -999, 1e30])
        y[i] = {"none": y[i], "missing": np.nan, "code": code, "spike": spike, "frozen": last[i]}[fault]
        last = y
        return y

    def move(u, periods):
        nonlocal x, t
        for _ in range(round(5 * periods)):
            x = np.clip(x + DT / 5 * model.dynamics(x, [], u, p)[0].full().ravel(), 0, UPPER)
        x, t = np.clip(x + PROCESS * np.sqrt(periods) * rng.normal(size=2), 0, UPPER), t + periods * DT
        past.append((t, x))

    for call, fault, u in calls:
        if call in ("sample", "predict", "gap", "short"):
            periods = {"gap": int(rng.integers(2, 12)), "short": 0.4}.get(call, 1)
            move(u, periods)
            yield "predict", ([u], None if periods == 1 else periods * DT)
        if call == "late":
            then, state = past[-2:][0]
            yield "update", (read(state, fault), None, then)
        elif call == "run":
            times, rows = [], []
            for k in range(4):
                if k:
                    move(u, 1)
                times.append(t)
                rows.append(read(x, fault if k else "none"))
            yield "run", (np.array(rows), np.full((4, 1), u), np.array(times))
        elif call != "predict":
            yield "update", (read(x, fault),)


def check_work(estimator):
    """A solver looks at its allowance between linearisations, so it can go over by one.

    In that one, an interval may double its explicit elements to their cap, and then its implicit ones.
    """
    kernel = estimator._kernel
    implicit = np.maximum(batch.TRIAL_STEPS, batch.TRIAL_GROWTH * kernel.window.steps[:-1])
    linearisation = (5 * batch.MOST_EXPLICIT + 2 * implicit).sum()
    assert kernel._intervals.elements <= kernel.allowance + linearisation


def drive(model, calls, options):
    """The mean, the standard deviations and the trust of every estimate, each of which is checked."""
    tuning = {"dt": DT, "x0": [0.6, 0.3], "P0": 0.04, "Q": PROCESS**2, "R": SENSOR**2}
    estimator, rows = mhe.MHE(model, **tuning, **options), []
    for method, arguments in calls:
        result = getattr(estimator, method)(*arguments)
        if method == "predict":
            continue
        history = result if method == "run" else mhe.History.of([result])
        variances = np.diagonal(history.cov, 0, 1, 2)
        assert np.isfinite(history.mean).all() and np.isfinite(history.cov).all() and (variances >= 0).all()
        assert ((history.x >= 0) & (history.x <= UPPER)).all()
        most = MOST_ITERATIONS if options["solver"] == "sqp" else 1
        assert max(outcome.iterations for outcome in history.outcomes) <= most
        if options["solver"] == "sqp":  # RTI has no loop to stop
            check_work(estimator)
        rows += zip(history.mean, np.sqrt(variances), (outcome.trusted for outcome in history.outcomes), strict=True)
    return rows


CALLS = st.tuples(
    st.sampled_from(["sample", "sample", "sample", "again", "late", "predict", "gap", "short", "run"]),
    st.sampled_from(["none", "none", "none", "missing", "code", "spike", "frozen"]),
    st.sampled_from([0.5, 0.0, 0.2, 1.2]),
)
SEEDS = st.integers(0, 2**16)
OPTIONS = st.fixed_dictionaries(
    {
        "solver": st.sampled_from(["sqp", "rti"]),
        "horizon": st.integers(2, 5),
        "loss": st.sampled_from([None, "huber"]),
    }
)


def drawn(name, calls, seed):
    model = family(name).replace(p0=np.random.default_rng(seed).uniform(0.3, 1.2, 3))
    return model, list(script(model, calls, seed))


@pytest.mark.skipif(compiler.command() is None, reason="there is no C compiler")
@pytest.mark.parametrize("name", FAMILIES)
@settings(max_examples=15)
@given(calls=st.lists(CALLS, min_size=12, max_size=30), options=OPTIONS, seed=SEEDS)
def test_long_use_stays_finite_bounded_and_under_its_caps(name, calls, options, seed):
    """In C alone, which can afford more calls."""
    drive(*drawn(name, calls, seed), options)


@pytest.mark.parametrize("name", FAMILIES)
@settings(max_examples=5)
@given(calls=st.lists(CALLS, min_size=7, max_size=10), options=OPTIONS, seed=SEEDS)
def test_both_implementations_do_so_and_agree(name, calls, options, seed):
    model, calls = drawn(name, calls, seed)
    with patch.dict(os.environ, MHE_COMPILE="0"):
        plain = drive(model, calls, options)
    if compiler.command() is None:
        return
    for (mean, sd, trusted), (other, other_sd, also) in zip(drive(model, calls, options), plain, strict=True):
        if trusted and also:
            # A state on its bound can have next to no spread.
            assert (np.abs(mean - other) <= AGREEMENT * np.maximum(np.maximum(sd, other_sd), PROCESS)).all()
