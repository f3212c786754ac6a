"""Model error that wanders, against the covariances that define it. The plants that the manual uses it on."""

from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mhe
from mhe.files.config import Config
from mhe.models.plants import battery, yeast

pytestmark = pytest.mark.usefixtures("uncompiled")
ERROR = {"sd": 0.7, "time": 2.0}


def tank(form="ode", **changes):
    x, u, leak = (ca.SX.sym(name) for name in ("x", "u", "leak"))
    rate = {"ode": [u - leak]} if form == "ode" else {"next": [x + 0.5 * (u - leak)]}
    model = mhe.Model(x=[x], u=[u], p=[leak], p0=[1], y={"y": x}, **rate, **changes)
    return {"model": model, "dt": 0.5, "x0": [0], "P0": 4, "Q": 0, "R": 0.1}


@pytest.mark.parametrize("form", ["ode", "next"])
@pytest.mark.parametrize(
    "place", [{"outputs": {"y": ERROR}}, {"inputs": {"u": ERROR}}, {"parameters": {"leak": ERROR}}]
)
def test_the_estimate_is_the_exact_posterior(form, place):
    t, y = 0.5 * np.arange(12), np.random.default_rng(0).normal(size=12)
    error = 0.49 * np.exp(-abs(t[:, None] - t) / 2)
    # What an error at the start of an interval has added by its end.
    sums = np.tri(12, k=-1) * (2 * (1 - np.exp(-0.25)) if form == "ode" else 0.5)
    state, sensor = (np.full((12, 12), 4.0), error) if "outputs" in place else (4 + sums @ error @ sums.T, 0)
    weights = np.linalg.solve(state + sensor + 0.1 * np.eye(12), state[-1])
    history = mhe.MHE(**mhe.wandering(tank(form), **place), horizon=3).run(y, np.ones(12))
    assert history["x"][-1] == pytest.approx(weights @ y, abs=1e-4)
    assert history.sd("x")[-1] ** 2 == pytest.approx(state[-1, -1] - weights @ state[-1], abs=1e-4)


def test_under_a_diffusion_the_error_keeps_its_size_and_time_and_derived_quantities_stay():
    x, t, leak = (ca.SX.sym(name) for name in ("x", "t", "leak"))
    model = mhe.Model(x=[x], t=t, p=[leak], p0=[1], ode=[t - leak], y=[x], derived={"lost": 2 * leak})
    arguments = mhe.wandering(tank() | {"model": model, "Q": mhe.Diffusion(0)}, parameters={"leak": ERROR})
    history = mhe.EKF(**arguments).run(np.full(9, np.nan))
    assert_allclose([history["lost"][-1], history.sd("lost")[-1], history["x"][-1]], [2, 1.4, 4], rtol=5e-3)
    # Taylor's formula for the variance of the integral of such an error.
    assert history.sd("x")[-1] ** 2 == pytest.approx(4 + 2 * 0.49 * 2**2 * (2 - 1 + np.exp(-2)), rel=5e-3)


def test_a_wandering_parameter_keeps_its_bounds():
    model = mhe.wandering(tank(bounds={"leak": (0, 3)}), parameters={"leak": ERROR})["model"]
    assert [float(model.dynamics([0, error], [], 0, 1)[0][0]) for error in (-5, 0.5, 5)] == [0, -1.5, -3]


@pytest.mark.parametrize(
    "outputs, message",
    [
        ({"level": ERROR}, "level"),
        ({"y": 0.7}, "outputs.y.wander: expected sd"),
        ({"y": {"sd": 1}}, "how long it lasts"),
        ({"y": {"sd": -1, "time": 2}}, "sd"),
        ({"y": {"sd": 1, "time": 0.1}}, "a faster error is noise"),
        (["y"], "expected a dict"),
    ],
)
def test_bad_errors_are_refused(outputs, message):
    with pytest.raises(mhe.InputError, match=message):
        mhe.wandering(tank(), outputs=outputs)


@pytest.mark.parametrize("name, u", [("battery", [-2]), ("yeast", [2.5, 0.5])])
def test_the_examples_follow_their_own_simulation(name, u):
    config = Config.load(Path(__file__).parents[1] / "examples" / f"{name}.toml")
    given = config.arguments()
    run = config.model.simulate(given["x0"], [u] * 4, dt=config.dt)
    wrong = config.changed({("states", config.model.states[0], "x0"): 0.8, "estimator.method": "ekf"})
    assert wrong.estimator().run(run.y, run.u).x[-1, 0] == pytest.approx(run.x[-1, 0], abs=0.1)


def test_the_yeast_conserves_carbon():
    model, t = yeast.build(), np.linspace(0, 6, 601)
    run = model.simulate([1.5, 5, 0, 0.5, 0.04], np.tile([0.007, 0.5], (601, 1)), t=t)
    held = (run["X"] / 25 + run["S"] / 30 + run["E"] / 23) * run["V"]
    vented = (np.trapezoid(run["gas"] - 0.04, t) + 0.1 * (run["gas"][-1] - 0.04)) / 100 * 30 / 25
    assert run["E"].max() > 1 and held[-1] + vented == pytest.approx(held[0] + 6 * 0.007 * 200 / 30, rel=1e-4)


def test_the_cell_counts_charge_and_rests_on_its_curve(tmp_path):
    path = tmp_path / "ocv.csv"
    path.write_text("soc,ocv\n0,3\n0.2,3.5\n1,4.3\n")
    run = battery.build(path).simulate([1, 0, 0], [-3, 0, 0], t=[0, 1440, 20_000])
    assert_allclose([run["soc"][-1], run.y[-1, 0], run.y[0, 0]], [0.6, 3.9, 4.3 - 0.09], atol=1e-3)
    for text in ("soc,ocv\n0,3\n100,4.2\n", "soc,ocv\n1,4\n0,3\n", "soc,ocv\n0,3\n1,nan\n", "soc,ocv\n0,low\n"):
        path.write_text(text)
        with pytest.raises(mhe.InputError, match="ocv"):
            battery.build(path)
