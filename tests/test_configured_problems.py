"""Each way of stating a problem has its key in a configuration, and gives the answer that theory does."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import norm

from mhe.cli import main

MODEL = """
import casadi as ca
import mhe

def build(decay=0.0, ramp=0.0):
    x, u, k, t = map(ca.SX.sym, "xukt")
    clock = {"t": t} if ramp else {}
    rate = u + k - decay * x + ramp * t
    return mhe.Model(x=[x], u=[u], p=[k], p0=[0], ode=[rate], y={"y": x}, derived={"twice": 2 * x}, **clock)
"""
BASE = 'model = "model.py"\ndt = 1\nstates.x = { x0 = 0, sd0 = 1 }\noutputs.y = { sd = 1 }\n'


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, uncompiled, undrawn_charts):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "plant.toml").write_text(BASE)

    def run(logs, *changes, command=("estimate",), status=0):
        """The table of estimates, with what was printed as its `said`."""
        logs = [logs] if isinstance(logs, str) else logs
        for i, text in enumerate(logs):
            (tmp_path / f"{i}.csv").write_text(text)
        files, options = [f"{i}.csv" for i in range(len(logs))], [f"--set={change}" for change in changes]
        code, run.said = main([*command, "plant.toml", *files, *options, "-o", "out"]), "".join(capsys.readouterr())
        assert code == status, run.said
        return pd.read_csv("out/estimates.csv") if command == ("estimate",) and not status else None

    return run


@pytest.mark.parametrize("method", ["mhe", "ekf"])
@pytest.mark.parametrize("late", [False, True])
def test_a_limit_moves_the_estimate_to_its_side(run, method, late):
    log = "t,u,y,taken\n0,0,,\n1,0,,\n2,0,<-1,0\n3,0,-0.9,3\n"
    changes = ["outputs.y.sample_time=taken"] * late
    x = run(log, f"estimator.method={method}", *changes)["x"][2]
    grid = np.linspace(-8, 8, 16001)
    density = norm.pdf(grid) * norm.cdf(-1 - grid)
    # A filter has the mean of that density, and MHE its mode.
    expected = grid[density.argmax()] if method == "mhe" else 0 if late else grid @ density / density.sum()
    assert_allclose(x, expected, atol=2e-3)


def test_a_limit_that_cannot_be_used_is_left_out_with_the_reason(run):
    found = run("t,u,y\n0,0,2\n1,0,<-5\n", "outputs.y.period=360")
    assert_allclose(found["x"], [1, 1])
    assert "since it is periodic" in run.said


@pytest.mark.parametrize("late", [[], ["outputs.y.sample_time=taken"]])
def test_readings_are_weighed_by_their_own_standard_deviations(run, late):
    found = run("t,u,y,s,taken\n0,0,2,0.5,0\n1,0,,0,\n2,0,3,,2\n3,0,1,0.1,1\n", "outputs.y.sd_column=s", *late)
    weights = np.array([1, 4, 1, 100])
    assert_allclose(found[["x", "x_sd"]].iloc[-1], [weights @ [0, 2, 3, 1] / weights.sum(), weights.sum() ** -0.5])


def test_an_interpolated_input_is_linear_between_its_own_times(run):
    logs = ["t,y\n" + "".join(f"{t},{t * t / 2}\n" for t in range(7)), "t,u\n0,0\n2,Bad\n4,4\n6,6\n"]
    found = run(logs, "estimator.interpolate=true", "states.x.sd0=1e-6")
    assert_allclose(found["x"], np.arange(7) ** 2 / 2, atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "variance"),
    [
        (["states.x.diffusion=0.5", "model_options.decay=1"], 0.25 * (1 - np.exp(-6)) / 2),
        (["inputs.u.noise=0.5"], 0.75),
        (["parameters.k.noise={ sd = 0.5 }"], 0.75),
    ],
)
def test_noise_enters_where_it_is_stated(run, changes, variance):
    found = run("t,u,y\n0,0,0\n1,0,\n2,0,\n3,0,\n", "states.x.sd0=1e-6", *changes)
    assert_allclose(found["x_sd"][3] ** 2, variance, rtol=1e-3)
    assert "Not identifiable" not in run.said


def test_noise_that_is_never_negative_lets_nothing_fall(run):
    log, changes = "t,u,y\n0,0,0\n1,0,-1\n2,0,-1\n", ("states.x.sd0=1e-3", "estimator.objective=joint")
    assert run(log, "inputs.u.noise=1", *changes)["x"][2] < -0.5
    assert run(log, "inputs.u.noise={ sd = 1, min = 0 }", *changes)["x"][2] > -0.01


def test_a_loss_on_a_drift_lets_it_jump(run):
    log = "t,u,y\n" + "".join(f"{t},0,{max(t - 8, 0)}\n" for t in range(14))
    changes = "outputs.y.sd=0.1", "parameters.k={ sd0 = 0.1, drift = 0.01 }"
    assert run(log, *changes)["k"][13] < 0.7
    assert_allclose(run(log, *changes, "parameters.k.loss=cauchy")["k"][13], 1, atol=0.1)


def test_an_output_that_wraps_round(run):
    assert_allclose(run("t,u,y\n0,0,358\n", "outputs.y.period=360")["x"], -1)


def test_the_model_sees_the_logs_time_and_reports_what_it_derives(run):
    found = run("t,u,y\n10,0,0\n11,0,\n12,0,\n", "model_options.ramp=1", "derived.twice.unit=kg")
    assert_allclose(found["twice"], found["time"] ** 2 - 100, atol=1e-4)
    assert_allclose(found["twice_sd"], 2**0.5, rtol=1e-6)


@pytest.mark.parametrize(("section", "name", "key"), [("states", "x", "diffusion"), ("inputs", "u", "noise")])
def test_tune_fits_the_new_noise_and_uses_the_limits(run, tmp_path, monkeypatch, section, name, key):
    """Half the readings lie under the limit; without them the level would seem higher, and the noise less."""
    monkeypatch.delenv("MHE_COMPILE")
    rng, rows, a = np.random.default_rng(0), 150, np.exp(-1)
    spread = 2 * (np.sqrt((1 - a * a) / 2) if key == "diffusion" else 1 - a)
    y = lfilter([0, spread], [1, -a], rng.normal(size=rows)) + rng.normal(0, 0.3, rows)
    log = "t,u,y\n" + "".join(f"{t},0,{value if value > 0 else '<0'}\n" for t, value in enumerate(y))
    changes = "model_options.decay=1", "outputs.y.sd=0.3", "parameters.k.sd0=1", f"{section}.{name}.{key}=0.7"
    run(
        log, *changes, "estimator.method=ekf", "estimator.interpolate=true", command=("tune", "--hold=R", "--holdout=0")
    )
    tuned = tomllib.loads((tmp_path / "out/tuned.toml").read_text())
    found = tuned[section][name][key]
    assert_allclose(found["sd"] if isinstance(found, dict) else found, 2, rtol=0.2)
    assert abs(tuned["parameters"]["k"]["value"]) < 0.45


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (["states.x.diffusion=1", "states.x.noise=1"], "cannot go with a state's noise"),
        (["states.x.diffusion=-1"], "states.x.diffusion"),
        (["inputs.u.noise={ min = 0 }"], "inputs.u.noise: no sd"),
        (["inputs.u.noise=1", "inputs.u.disturbance={ sd0 = 1 }"], "another unknown"),
        (["inputs.u.noise={ sd = 1, min = 0 }", "estimator.method=ekf"], "cannot take a Noise with bounds"),
        (["parameters.k.loss=huber"], "a loss acts on the drift"),
        (["outputs.y.bias={ sd0 = 1, loss = 'huber' }"], "outputs.y.bias: Unknown: a loss acts on the drift"),
        (["estimator.interpolate=['v']"], "estimator.interpolate: unknown name 'v'"),
        (["outputs.y.period=0"], "outputs.y.period"),
        (["outputs.y.sd_column=u"], "row 2, column 'u': expected a standard deviation above 0"),
    ],
)
def test_misuse_is_named(run, changes, message):
    run("t,u,y\n0,0,1\n", *changes, status=1)
    assert message in run.said
