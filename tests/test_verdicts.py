"""What `mhe estimate` and `mhe tune` say of sound and of spoilt logs. The logs are simulated, unless `measured`."""

import json
import re
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from mhe.cli import main
from mhe.tuning.held_out import Check, Forecast, lasting, stretches

EXAMPLES = Path(__file__).parents[1] / "examples"
MODEL = """
import casadi as ca, mhe
def build():
    x, u, gain = (ca.SX.sym(name) for name in ("x", "u", "gain"))
    return mhe.Model(x=[x], u=[u], p=[gain], p0=[2], next=[0.8 * x + 0.2 * gain * u], y={"y": 3 * x},
                     derived={"square": x**2})
"""
CONFIG = """model = "lag.py"
states.x = { x0 = 0, sd0 = 1, noise = 0.05 }
outputs.y = { sd = 0.2 }
parameters.gain = { sd0 = 0.5 }
"""
ROWS = 300


def sound(seed=0, noise=0.05):
    rng, u = np.random.default_rng(seed), np.resize(np.repeat([1.0, -1], 25), ROWS)
    x = lfilter([0, 1], [1, -0.8], 0.4 * u + rng.normal(0, noise, ROWS))
    return pd.DataFrame({"time": np.arange(ROWS), "u": u, "y": 3 * x + rng.normal(0, 0.2, ROWS), "truth": x})


def slow(seed, sd, time, rows=ROWS):
    pole = np.exp(-1 / time)
    return lfilter([sd * np.sqrt(1 - pole**2)], [1, -pole], np.random.default_rng(seed).normal(size=rows + 500))[500:]


@pytest.fixture
def said(tmp_path, monkeypatch, capsys, undrawn_charts):
    """Run a command, on a table or on files. Return all that it printed."""
    monkeypatch.chdir(tmp_path)
    Path("lag.py").write_text(MODEL)
    Path("lag.toml").write_text(CONFIG)

    def run(command, log, options="", config="lag.toml"):
        if isinstance(log, pd.DataFrame):
            log.to_csv("log.csv", index=False)
        files = ["log.csv"] if isinstance(log, pd.DataFrame) else map(str, log)
        assert main([command, str(config), *files, "-o", command, *shlex.split(options)]) == 0
        printed = "".join(capsys.readouterr())
        page = Path(command, "report.html").read_text(encoding="utf-8")
        assert page.index(re.search(r"Verdict: .*?\.", printed)[0]) < page.index("<table")
        return printed

    return run


def scores():
    return json.loads(Path("estimate/metrics.json").read_text())


@pytest.mark.parametrize("command, seed", [("estimate", 1), ("estimate", 2), ("estimate", 3), ("tune", 4)])
def test_a_sound_log_raises_no_alarm(said, command, seed):
    printed = said(command, sound(seed), "--set reference.x=truth")
    assert "can be used." in printed and "warning" not in printed


def test_outputs_follow_the_old_columns_and_the_reference_is_scored_unseen(said):
    log = sound()
    said("estimate", log, "--set reference.x=truth")
    table = pd.read_csv("estimate/estimates.csv")
    assert list(table) == [
        "time",
        "x",
        "x_sd",
        "gain",
        "gain_sd",
        "status",
        "y",
        "y_sd",
        "square",
        "square_sd",
        "trusted",
    ]
    assert_allclose(table[["y", "y_sd"]], 3 * table[["x", "x_sd"]])
    assert_allclose(table.square_sd, 2 * abs(table.x) * table.x_sd)
    errors = abs(table.x - log.truth)
    expected = {"rmse": np.sqrt(np.mean(errors**2)), "within_2_sd": np.mean(errors <= 2 * table.x_sd)}
    assert scores() == {"x": pytest.approx(expected)}
    assert "should not be used" in said("estimate", log.assign(truth=log.truth + 1), "--set reference.x=truth")
    assert pd.read_csv("estimate/estimates.csv").equals(table)
    said("estimate", log)
    assert not Path("estimate/metrics.json").exists()


@pytest.mark.parametrize(
    "spoilt, options, expected",
    [
        (lambda log: log, "--set parameters.gain.max=1.5 --set parameters.gain.value=1", "On a bound: gain in"),
        (lambda log: log.assign(y=log.y.mask(log.time >= 150, log.y[150])), "", "y reads exactly"),
        (lambda log: log.assign(u=np.roll(log.u, 12)), "", "Repeating the last reading predicts y better"),
        (lambda log: log.assign(y=log.y + 1.5), "", "y reads above its prediction"),
    ],
)
def test_a_spoilt_run_is_ruled_out_with_its_reason(said, spoilt, options, expected):
    printed = said("estimate", spoilt(sound()), options)
    assert "should not be used" in printed and expected in printed


@pytest.mark.parametrize("command, remedy", [("estimate", "robust loss"), ("tune", "--outliers")])
def test_spikes_are_outliers_unless_they_come_with_a_step(said, command, remedy):
    log, options = sound(), "--holdout 0 --fit p" * (command == "tune")
    assert remedy in said(command, log.assign(y=log.y + 3 * (log.time % 75 == 62)), options)
    printed = said(command, log.assign(y=log.y + 1.5 * log.u.diff().fillna(0)), options)
    assert remedy not in printed and "at a step in u. Keep those" in printed


def test_tune_says_when_the_start_was_better(said):
    """The sensor drifts, and the fit lets the state follow it."""
    log = sound(noise=0.002)
    options = "--set reference.x=truth --set states.x.noise=0.002 --set outputs.y.sd=1 --set parameters.gain.sd0=0.01"
    printed = said("tune", log.assign(y=log.y + slow(1, 1, 30)), options)
    assert "should not be used" in printed and "The tuning that you started from was better" in printed
    shocks = 10 * (log.time == 100)  # with no reference, and a model that plainly does not fit
    printed = said("tune", log.assign(y=log.y + shocks + slow(1, 1, 30)), "--holdout 0 --set states.x.noise=0.002")
    assert "--hold x.noise or --free-run" in printed


def test_tune_rules_out_a_constant_that_ran_away(said):
    log = sound()
    printed = said("tune", log.assign(u=1e-4 * log.u, y=log.y - 3 * log.truth), "--holdout 0 --hold Q")
    assert "should not be used" in printed and "Constants ran away" in printed


def test_the_wander_that_a_free_run_suggests_makes_the_error_bars_hold(said):
    log = sound(noise=0)
    log, options = log.assign(y=log.y + slow(2, 0.6, 20)), "--set reference.x=truth"
    printed = said("tune", log, f"--free-run --set states.x.noise=1e-4 {options}")
    tuned = tomllib.loads(Path("tune/tuned.toml").read_text())
    assert tuned["states"]["x"]["noise"] == 1e-4 and tuned["parameters"]["gain"]["value"] == pytest.approx(2, abs=0.15)
    wander = re.search(r"wander = (\{.*?\}) for y", printed)[1]
    said("estimate", log, options)
    before = scores()["x"]
    said("estimate", log, f"{options} --set 'outputs.y.wander={wander}'")
    assert before["within_2_sd"] < 0.8 and scores()["x"]["within_2_sd"] > 0.95
    assert scores()["x"]["rmse"] < before["rmse"]


def test_a_free_run_gives_each_wander_the_size_and_time_that_explain_its_error_from_any_start(said):
    log, found = sound(noise=0), []
    log = log.assign(y=log.y + slow(5, 0.6, 4))
    for start, hold in (("{sd=9,time=90}", ""), ("{sd=0.01,time=1}", "--hold gain_wander.noise")):
        options = f"--set 'outputs.y.wander={start}' --set 'parameters.gain.wander={start}' {hold}"
        said("tune", log, f"--free-run --holdout 0 --set estimator.method=ekf {options}")
        tuned = tomllib.loads(Path("tune/tuned.toml").read_text())
        found.append((tuned["outputs"]["y"]["wander"], tuned["parameters"]["gain"]["wander"]))
    (sensor, gain), again = found
    assert again == (sensor, {"sd": 0.01, "time": 1})
    assert sensor["sd"] == pytest.approx(0.6, rel=0.2) and 4 / 2.5 < sensor["time"] == gain["time"] < 4 * 2.5
    errors = np.array([slow(seed, gain["sd"], gain["time"]) for seed in range(100)])
    assert lfilter([0, 0.6], [1, -0.8], errors * log.u.to_numpy()).std() == pytest.approx(sensor["sd"], rel=0.05)


def test_a_likelihood_too_rough_to_climb_gives_way_to_the_free_run(said):
    """Each time that the filter's state crosses the relay, the likelihood jumps."""
    relay = MODEL.replace("0.2 * gain * u", "0.2 * u - 0.3 * ca.sign(x)").replace("3 * x", "gain * x")
    Path("lag.py").write_text(relay)
    log, x = sound(), [0.1]
    for u in log.u[:-1]:
        x.append(0.8 * x[-1] + 0.2 * u - 0.3 * np.sign(x[-1]))
    log = log.assign(y=3 * np.array(x) + np.random.default_rng(0).normal(0, 0.2, ROWS))
    printed = said("tune", log, "--holdout 0 --set 'states.x={x0=0.1,sd0=0.1,noise=0.3}'")
    tuned = tomllib.loads(Path("tune/tuned.toml").read_text())
    assert "this is the fit of a free run" in printed and tuned["states"]["x"]["noise"] == 0.3
    assert tuned["parameters"]["gain"]["value"] == pytest.approx(3, abs=0.15)


def test_noise_that_forecasts_refute_rules_a_tuning_out_without_a_reference(said):
    """A tank's balance is exact, and its gauge is off for a while."""
    Path("lag.py").write_text(MODEL.replace("0.8 * x", "x"))
    log, options = sound(), "--holdout 0.5 --ahead 12 --hold p,y.sd --set states.x.noise=1e-3 --set outputs.y.sd=0.01"
    level = 3 * lfilter([0, 0.4], [1, -1], log.u)
    printed = said("tune", log.assign(y=level + slow(0, 1, 0.7)), f"{options} --set estimator.method=ekf")
    assert "Held-out forecasts show no such noise" in printed and "should not be used" in printed


def test_tune_fits_the_size_of_a_wander_and_keeps_a_full_matrix(said):
    Path("lag.toml").write_text(CONFIG.replace(", noise = 0.05", "") + "covariances.Q = [[0.0025]]")
    log, options = sound(), "--holdout 0 --set 'outputs.y.wander={sd=5,time=4}'"
    said("tune", log.assign(y=log.y + slow(3, 2, 4)), f"{options} --hold x.noise")
    tuned = tomllib.loads(Path("tune/tuned.toml").read_text())
    assert tuned["outputs"]["y"]["wander"] == pytest.approx({"sd": 2, "time": 4}, rel=0.15)
    said("tune", log, f"{options} --fit Q.scale")
    assert np.shape(tomllib.loads(Path("tune/tuned.toml").read_text())["covariances"]["Q"]) == (1, 1)


def test_a_noise_that_the_log_cannot_settle_is_not_tuned_away(said):
    log = sound(noise=0)
    log = log.assign(y=3 * log.truth + 0.2 * (-1) ** log.time)  # which the fit explains best with no process noise
    for start, kept in ((0.005, True), (0.5, False)):
        printed = said("tune", log, f"--holdout 0 --set states.x.noise={start}")
        written = tomllib.loads(Path("tune/tuned.toml").read_text())["states"]["x"]["noise"]
        assert (written == start) == ("keeps what you gave" in printed) == kept


def test_the_size_and_time_of_a_lasting_error():
    errors = slow(0, 3, 10, 100_000)
    assert lasting(0.5 * np.arange(len(errors)), errors) == pytest.approx((3, 5), rel=0.15)


def test_held_out_forecasts_lose_only_beyond_chance():
    stretch, y = stretches(480, 0.25), np.random.default_rng(0).normal(size=480)
    assert np.bincount(stretch[stretch >= 0]).tolist() == [10] * 12 and stretches(30, 0.25).max() == -1
    right, near, off, gross = (Forecast(np.full(480, mean), np.ones(480)) for mean in (0, 0.1, 2, 10))
    assert not Check(y, stretch, right, near).loses_to("start") and not Check(y, stretch, right, near).overconfident
    assert Check(y, stretch, right, off).loses_to("start") and Check(y, stretch, right, off).overconfident
    seldom = np.where(np.isin(np.arange(480), [0, 39, 79, 119]), y, np.nan)
    assert [Check(seldom, stretch, right, tuned).loses_to("start") for tuned in (near, gross)] == [False, True]


def test_kantors_measured_log_is_ruled_out(said, measured):
    printed = said("estimate", [measured("tclab/kantor_step.csv")], config=EXAMPLES / "tclab.toml")
    assert "should not be used" in printed and re.search("On a bound: .*tau in", printed) and "T1 lay over 6" in printed
