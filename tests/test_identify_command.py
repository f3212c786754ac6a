"""`mhe identify`, then `mhe estimate` on what it wrote; and the case study."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from mhe.cli import main
from mhe.files.config import Config
from mhe.identification import load
from mhe.reports.identification_verdict import LEVEL, Misses


@pytest.fixture
def run(tmp_path, capsys, monkeypatch, undrawn_charts):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        return main(list(map(str, arguments))), "".join(capsys.readouterr())

    return run


def log(rows=200, seed=0):
    """T⁺ = 0.8 T + 0.4 F + 0.1 G + 2, every 5 s with jitter."""
    rng = np.random.default_rng(seed)
    F, G = np.repeat(rng.choice([0.0, 10.0], (2, rows // 4)), 4, axis=1)
    T = 10 + lfilter([0, 1], [1, -0.8], 0.4 * F + 0.1 * G) + rng.normal(0, 0.05, rows)
    return pd.DataFrame({"time": 5 * np.arange(rows) + rng.uniform(-0.1, 0.1, rows), "F": F, "G": G, "T": T})


def estimated_outputs(run, path):
    assert run("estimate", "model/config.toml", path, "-o", "estimates")[0] == 0
    found, estimates = load("model/model.json"), pd.read_csv("estimates/estimates.csv")
    assert estimates["status"].str.startswith("ok").all()
    return estimates[list(found.model.states)].to_numpy() @ found.C.T + found.y_offset


def test_the_files_hold_a_model_that_never_saw_the_held_out_rows(run, tmp_path):
    data = log()
    data.to_csv("log.csv", index=False)
    status, said = run("identify", "log.csv", "--inputs", "F", "G", "--outputs", "T", "-o", "model")
    assert status == 0 and "free-run RMSE" in said and "one-step RMSE" in said
    assert "this model can be used. " in said and "warning" not in said and "mhe estimate" in said
    A, B, C = (np.loadtxt(f"model/{name}.csv", delimiter=",", ndmin=2) for name in "ABC")
    assert_allclose(C @ np.linalg.solve(np.eye(len(A)) - A, B), [[2, 0.5]], atol=0.02)
    assert load("model/model.json").dt == 5
    table = pd.read_csv("model/Y_Simulation.csv")
    assert_allclose(table[["time", "T"]], data[["time", "T"]])
    assert table["held_out"].tolist() == [0] * 150 + [1] * 50
    assert_allclose(table["T_free_run"], data["T"], atol=0.3)
    variance = pd.read_csv("model/variance.csv")
    assert_allclose(variance["cumulative % of X"].iloc[-1], 100)
    assert (pd.read_csv("model/hankel.csv")["kept"] == "yes").sum() == len(A)
    assert_allclose(estimated_outputs(run, "log.csv")[:, 0], data["T"], atol=0.2)
    data.loc[150:, "T"] += 3
    data.to_csv("log.csv", index=False)
    assert run("identify", "--inputs", "2-3", "--outputs", "4", "log.csv", "-o", "again")[0] == 0
    assert (tmp_path / "again/model.json").read_text() == (tmp_path / "model/model.json").read_text()
    assert_allclose(pd.read_csv("again/Y_Simulation.csv")["T_free_run"], table["T_free_run"])


def test_an_untidy_export_with_awkward_titles(run, tmp_path):
    data = log().drop(index=range(60, 70))
    data["time"] = (pd.Timestamp("2024-03-01") + pd.to_timedelta(60 * data.index, "s")).strftime("%d/%m/%Y %H:%M")
    data.loc[[20, 170], "F"] = data.loc[[30, 180], "T"] = -9999
    data.loc[100, "T"] = 500
    data.set_axis(["Stamp", "x_0", "=1+1", "<b>T, top</b>"], axis=1).to_csv("log.csv", index=False, sep=";")
    options = "--missing=-9999", "--dates", "day-first", "--time-unit", "min", "--order", 4, "-o", "model"
    assert run("identify", "log.csv", "--inputs", "x_0,=1+1", "--outputs", "<b>T, top</b>", *options)[0] == 0
    found = load("model/model.json")
    assert found.dt == 1 and found.outliers == ((0, 100, "<b>T, top</b>"),)
    assert_allclose(found.gain, [[2, 0.5]], atol=0.03)
    assert "<b>" not in (tmp_path / "model/report.html").read_text(encoding="utf-8")
    assert len(estimated_outputs(run, "log.csv")) == 190


def test_several_logs_and_a_clock_that_stumbles(run):
    first, second = log(), log(seed=1)
    first.loc[50:, "time"] += 2
    second["T"] += 30
    first.to_csv("a.csv", index=False)
    second.to_csv("b.csv", index=False)
    options = "--detrend", "experiment", "--order", 4, "-o", "model"
    status, said = run("identify", "a.csv", "b.csv", "--inputs", "F,G", "--outputs", "T", *options)
    assert status == 0 and "evenly spaced" in said
    table = pd.read_csv("model/Y_Simulation.csv").query("held_out == 1")
    assert len(table) == 100
    assert_allclose(table["T_free_run"], table["T"], atol=0.6)
    assert len(estimated_outputs(run, "a.csv")) == 200


def verdict_on(run, data, *options):
    data.to_csv("log.csv", index=False)
    status, said = run(
        "identify", "log.csv", "--inputs", "F,G", "--outputs", "T", "--order", 2, "-o", "model", *options
    )
    assert status == 0
    return said


def test_a_model_that_loses_to_naive_predictions_is_not_offered(run, tmp_path):
    data = log()
    data.loc[150:, "T"] = 22 + 0.1 * np.sin(np.arange(50))
    said = verdict_on(run, data)
    last = np.sqrt(np.mean(np.diff(data["T"])[149:] ** 2))
    constant = min(np.sqrt(np.mean((data["T"][150:] - c) ** 2)) for c in (data["T"][149], data["T"][:150].mean()))
    assert "should not be used" in said and "mhe estimate" not in said
    assert re.search(rf"repeating the last reading .* against {last:.3g}\)", said)
    assert re.search(rf"a constant .* against {constant:.3g}\)", said)
    assert "should not be used" in (tmp_path / "model/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("pole", [0, 0.9, 0.99])
def test_errors_exceed_their_true_size_only_at_the_stated_level_however_long_they_last(pole):
    draws = lfilter([np.sqrt(1 - pole**2)], [1, -pole], np.random.default_rng(0).normal(size=(300, 1040)))[:, -40:]
    each = [Misses(errors[:, None], np.sqrt([np.mean(errors**2)])) for errors in draws]
    false, true = (np.mean([misses.exceed(limit) for misses in each]) for limit in (1, 0.1))
    assert false <= 2 * LEVEL and true > 0.8


def test_an_input_that_leaves_its_fitted_range_is_named(run):
    data = log()
    data.loc[160:, "G"] += 20
    data["T"] += lfilter([0, 0.1], [1, -0.8], 20.0 * (data.index >= 160))
    said = verdict_on(run, data)
    assert "with care" in said and re.search(r"fitted range: G \(\d+ to 30, fitted on 0 to 10\)\.", said)


def test_feedthrough_is_found_and_then_fitted(run):
    data = log()
    data["T"] += 0.7 * data["G"]
    assert re.search("T follows G within the same row.*--feedthrough", verdict_on(run, data))
    assert "warning" not in verdict_on(run, data, "--feedthrough")
    assert_allclose(load("model/model.json").D, [[0, 0.7]], atol=0.02)


def test_rows_are_counted_without_their_gaps(run):
    data = log().drop(index=range(60, 70))
    data.loc[100, "F"] = np.nan
    # Two rows go at the start, two after the gap in time, and two after the missing input.
    assert "Of 190 rows, 5 apart, 50 were held out, and 134 of the other 140" in verdict_on(run, data)


@pytest.mark.parametrize("join", [False, True])
def test_the_files_of_one_run_are_joined(run, join):
    data = log().assign(time=5 * np.arange(200))
    changes = data[["F", "G"]].diff().ne(0).any(axis=1) | (data.index == 199)
    files = (data[:90], data[90:]) if join else (data.loc[changes, ["time", "F", "G"]], data[["time", "T"]])
    for name, part in zip("ab", files, strict=True):
        part.to_csv(name, index=False)
    options = "--inputs", "F,G", "--outputs", "T", "--order", 2, "-o", "joined", *["--join"] * join
    assert "config.toml a b" in run("identify", "a", "b", *options)[1]
    verdict_on(run, data)
    assert_allclose(load("joined/model.json").gain, load("model/model.json").gain)
    assert Config.load("joined/config.toml").read_log(["a", "b"]).u.tolist() == data[["F", "G"]].to_numpy().tolist()


def test_measured_logs_end_in_a_verdict(run, measured):
    said = run("identify", measured("daisy/powerplant.dat"), "--inputs", "2-6", "--outputs", "7-9")[1]
    assert "should not be used" in said and "leave the fitted range" in said
    said = run("identify", measured("kamyr_digester/kamyr-digester.csv"), "--inputs", "3-23", "--outputs", "2")[1]
    assert "can be used, with care" in said and "beats both naive" in said and "AAWhiteSt-4: 141" in said


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (log().head(12), [], "too little data"),
        (log().assign(G=4.0), [], "input G is constant at 4"),
        (log().assign(time=np.arange(200) ** 1.5), [], "--resample"),
        (log(), ["--dt", "1"], "apart, not 1"),
        (log(), ["--outputs", "F"], "more than once"),
        (log(), ["--outputs", "FF2"], "unknown name"),
        (log(), ["--holdout", "1"], "--holdout"),
    ],
)
def test_bad_input_gets_one_message(run, tmp_path, data, options, message):
    data.to_csv("log.csv", index=False)
    status, said = run("identify", "log.csv", "--inputs", "F,G", "--outputs", "T", *options, "-o", "model")
    assert status == 1 and message in said and said.count("\n") == 1
    assert not (tmp_path / "model").exists()


@pytest.mark.parametrize(
    ("file", "options"),
    [
        ("tclab/apm_mhe_matlab_3s.txt", ["--time", "1", "--inputs", "2,3", "--outputs", "4,5"]),
        ("tclab/dowling_sine.csv", ["--inputs", "Q1", "--outputs", "T1,T2"]),
    ],
)
def test_identify_then_estimate_on_a_measured_log(run, measured, file, options):
    assert run("identify", measured(file), *options, "-o", "model")[0] == 0
    readings = pd.read_csv("model/Y_Simulation.csv").iloc[:, [1, 4]].to_numpy()
    errors = estimated_outputs(run, measured(file)) - readings
    assert (np.sqrt(np.mean(errors**2, axis=0)) < 0.1 * readings.std(axis=0)).all()


def test_the_case_study_controls_the_cell(run):
    from mhe.case_studies import identification

    metrics = identification.run(quick=True).metrics
    assert all({"rmse", "step_ms"} <= figures.keys() for figures in metrics.values())
    assert metrics["MPC with MHE"]["settling_min"] < 200 and metrics["MPC with MHE"]["upset"] < 0.6
