import csv
import tomllib

import numpy as np
import pytest

from mhe.cli import main

MODEL = """
import casadi as ca, mhe
def build():
    x, u, gain = (ca.SX.sym(name) for name in ("x", "u", "gain"))
    return mhe.Model(x=[x], u=[u], p=[gain], p0=[1], ode=[gain * u - x], y={"a": x, "b": x})
"""
CONFIG = """model = "lag.py:build"  # ours
dt = 0.2
[states]
x = { x0 = 0, sd0 = 1, noise = 1 }
[outputs]
a = { sd = 1 }
b = { sd = 1, bias = { sd0 = 1 } }
[parameters]
gain = { value = 1, sd0 = 1, min = 0 }
"""


@pytest.fixture
def work(tmp_path, monkeypatch, undrawn_charts):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lag.py").write_text(MODEL)
    (tmp_path / "lag.toml").write_text(CONFIG)
    rng, u, x = np.random.default_rng(0), np.sign(np.sin(np.arange(400) / 10)), [0.0]
    for held in u[:-1]:
        x.append(2 * held + (x[-1] - 2 * held) * np.exp(-0.2) + rng.normal(0, 0.1))
    table = np.column_stack([0.2 * np.arange(400), u, x + rng.normal(0, 0.05, 400), x + rng.normal(0.5, 0.2, 400)])
    np.savetxt("log.csv", table, delimiter=",", header="time,u,a,b", comments="")
    return tmp_path


def fitted(folder):
    with (folder / "tuning.csv").open() as stream:
        return {row["name"]: (float(row["value"]), float(row["standard_error"])) for row in csv.DictReader(stream)}


def test_the_tuned_configuration_holds_the_truth_and_runs(work):
    assert main(["tune", "lag.toml", "log.csv", "-o", "out"]) == 0
    text = (work / "out/tuned.toml").read_text()
    tuned, found = tomllib.loads(text), fitted(work / "out")
    for name, written, truth in [
        ("x.noise", tuned["states"]["x"]["noise"], 0.1),
        ("a.sd", tuned["outputs"]["a"]["sd"], 0.05),
        ("b.sd", tuned["outputs"]["b"]["sd"], 0.2),
        ("b_bias", tuned["outputs"]["b"]["bias"]["value"], 0.5),
        ("gain", tuned["parameters"]["gain"]["value"], 2),
    ]:
        value, error = found[name]
        assert written == pytest.approx(value, rel=1e-4) and abs(value - truth) < 3 * error < truth / 2
    assert "# ours" in text and tuned["parameters"]["gain"]["min"] == 0
    assert "b_bias" in (work / "out/report.html").read_text()
    assert main(["estimate", "out/tuned.toml", "log.csv", "-o", "run"]) == 0
    assert "together: consistent" in (work / "run/report.html").read_text()


def test_matrices_stay_matrices_and_what_is_held_stays(work):
    matrix = (
        CONFIG.replace("{ sd = 1 }", "{}").replace("sd = 1, bias", "bias") + "[covariances]\nR = [[1, 0.2], [0.2, 1]]"
    )
    (work / "lag.toml").write_text(matrix)
    assert main(["tune", "lag.toml", "log.csv", "-o", "out", "--hold", "gain,x.noise"]) == 0
    tuned = tomllib.loads((work / "out/tuned.toml").read_text())
    R = np.array(tuned["covariances"]["R"])
    assert R[0, 1] / np.sqrt(R[0, 0] * R[1, 1]) == pytest.approx(0.2) and R[1, 1] < 0.1
    assert tuned["states"]["x"]["noise"] == 1 and tuned["parameters"]["gain"] == {"value": 1, "sd0": 1, "min": 0}


def test_a_robust_loss_keeps_spikes_out_of_the_fit(work, capsys):
    table = np.loadtxt("log.csv", delimiter=",", skiprows=1)
    table[30::40, 3] += 5
    np.savetxt("log.csv", table, delimiter=",", header="time,u,a,b", comments="")
    assert main(["tune", "lag.toml", "log.csv", "-o", "out", "--set", "estimator.loss=huber"]) == 0
    assert fitted(work / "out")["b.sd"][0] == pytest.approx(0.2, rel=0.1)
    assert "10 readings left out" in capsys.readouterr().err


def test_a_misspelt_name_and_an_overwritten_input_are_refused(work, capsys):
    assert main(["tune", "lag.toml", "log.csv", "-o", "out", "--fit", "gian"]) == 1
    assert "Did you mean 'gain'" in capsys.readouterr().err
    (work / "tuned.toml").write_text(CONFIG)
    assert main(["tune", "tuned.toml", "log.csv", "-o", "."]) == 1
    assert (work / "tuned.toml").read_text() == CONFIG


def test_separate_experiments_with_a_variance_for_each_reading_give_weighted_least_squares(work):
    rng, rows, scaled = np.random.default_rng(1), 30, []
    for name in ("one", "two"):
        t, sd = 0.2 * np.arange(rows), rng.choice([0.01, 1], rows)
        u = rng.uniform(1, 2)
        response = u * (1 - np.exp(-t))
        a = 2 * response + rng.normal(0, sd)
        np.savetxt(name, np.c_[t, np.full(rows, u), a, sd], delimiter=",", header="time,u,a,s", comments="")
        scaled.append(np.c_[response, a] / sd[:, None])
    changes = ["states.x={x0=0,sd0=0}", "outputs.a.sd_column=s", "outputs.b={sd=1}", "columns.b=false"]
    options = [
        "--separate",
        "--hold",
        "b.sd",
        "-o",
        "out",
        "--set=estimator.method=ekf",
        *(f"--set={change}" for change in changes),
    ]
    assert main(["tune", "lag.toml", "one", "two", *options]) == 0
    x, y = np.vstack(scaled).T
    assert fitted(work / "out") == {"gain": pytest.approx((x @ y / (x @ x), (x @ x) ** -0.5), rel=1e-3)}
