"""`mhe reconcile` and the demo, on simulated logs with known faults and on a real plant's export."""

import gzip
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mhe
from mhe.cli import main
from mhe.reconciliation import Replay
from mhe.reconciliation.periods import periods

EXAMPLES = Path(__file__).parents[1] / "examples"
LINE = """
[units]
first = { in = "a", out = "b" }
second = { in = "b", out = "c" }
third = { in = "c", out = "d" }
[streams]
a = { sd = 1 }
b = { sd = 1 }
c = { sd = 1 }
d = { sd = 1 }
"""


@pytest.fixture
def run(tmp_path, capsys, undrawn_charts):
    def run(flowsheet, log, *options):
        (tmp_path / "plant.toml").write_text(flowsheet)
        (tmp_path / "log.csv").write_text(log if isinstance(log, str) else log.to_csv(index=False, na_rep="Bad"))
        paths = [str(tmp_path / "plant.toml"), str(tmp_path / "log.csv"), "-o", str(tmp_path / "out")]
        return main(["reconcile", *paths, *options]), "".join(capsys.readouterr())

    return run


def results(tmp_path):
    return [pd.read_csv(tmp_path / "out" / name) for name in ("reconciled.csv", "periods.csv")]


def test_the_suspect_and_since_when(run, tmp_path):
    log = pd.DataFrame(np.random.default_rng(0).normal(100, 1, (120, 4)), columns=list("abcd"))
    log.loc[20:49, "a"] -= 9
    log.loc[80:, "c"] += 10
    log.loc[90:92, "d"] = log.loc[5] = np.nan
    log.insert(0, "Time", pd.date_range("2024-03-01", periods=120, freq="h"))
    status, said = run(LINE, log)
    assert status == 0 and "Suspect since time 2024-03-04 08:00:00: c (+" in said
    rows, found = results(tmp_path)
    assert_allclose(rows["b"], log[list("abcd")].mean(axis=1))
    assert (rows["status"][5], rows["status"][100], rows["dof"][91]) == ("untested", "broken", 2)
    suspects = found[found["finding"].str.startswith("suspect")]
    assert suspects["from"].tolist() == [str(log["Time"][k]) for k in (20, 80)]
    assert (suspects["rows"].tolist(), suspects["ongoing"].tolist()) == ([30, 40], ["no", "yes"])
    assert suspects["finding"].str.extract(r"\((.*)\)")[0].astype(float).tolist() == pytest.approx([-9, 10], abs=0.6)


@pytest.mark.parametrize(
    ("options", "c", "suspect"),
    [(["--drop-suspects"], 100, "c (+20)"), (["--loss", "tukey"], 100, "c (+20)"), (["--leaks"], 105, "c (+20)")],
)
def test_options_on_one_row(run, tmp_path, options, c, suspect):
    status, said = run(LINE, "a,b,c,d\n100,100,120,100\n", *options)
    assert status == 0 and f"last row, though not yet for long: {suspect}" in said
    assert results(tmp_path)[0]["c"][0] == pytest.approx(c)


def test_a_leak(run):
    assert "leak at second (+10)" in run(LINE, "a,b,c,d\n" + "100,100,90,90\n" * 4, "--leaks")[1]


def test_replay_matches_columns_by_name():
    sheet = mhe.Flowsheet({"pipe": ("a", "b")}, {"a": {"sd": 1}, "b": {"sd": 2}})
    assert_allclose(Replay(sheet, pd.DataFrame({"b": [15, 5], "a": [10, None]})).x, [[11, 11], [5, 5]])
    with pytest.raises(mhe.InputError, match="no column for the meter b"):
        Replay(sheet, pd.DataFrame({"B": [15], "a": [10]}))


def test_chance_alone_seldom_makes_a_period():
    rng, tested = np.random.default_rng(0), np.ones(500, bool)
    assert np.mean([bool(periods(rng.random(500) < 0.05, tested, 0.05)) for _ in range(300)]) < 0.05


def test_nonlinear_example_with_a_row_that_fails(run, tmp_path):
    flowsheet = (EXAMPLES / "column_flowsheet.toml").read_text().replace("percent = 2, sd = 5", "percent = 2")
    log = "feed,feed.ethanol,TI-1,warm.T,top,top.ethanol,bottom,bottom.ethanol,duty\n"
    log += "10,0.372,20,70,4,0.9,6,0.02,1840\n10,0.372,20,70,4,0.9,6,0.02,0\n10,0.372,20,70,Bad,0.9,Bad,0.02,1840\n"
    status, said = run(flowsheet + '[columns]\nfeed.T = "TI-1"\n', log)
    assert status == 0 and "1 row could not be reconciled. The first is row 3" in said
    rows = results(tmp_path)[0]
    assert_allclose(rows[["warm", "top", "heat_loss"]], [[10, 4, 40], [np.nan] * 3, [10, 4, 40]])
    assert "duty is 0" in rows["status"][1]


def test_names_stay_text(run, tmp_path):
    name = "=1+<b>$_$"
    flowsheet = LINE.replace('"a"', f'"{name}"').replace("\na =", f'\n"{name}" =') + f'[columns]\n"{name}" = "x"\n'
    assert run(flowsheet, "x,b,c,d\n" + "9,1,1,1\n" * 3)[0] == 0
    assert results(tmp_path)[0].columns[1] == f"'{name}"
    assert "<b>" not in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize(
    ("flowsheet", "options", "message"),
    [
        (LINE.replace('out = "d"', 'out = "e"'), [], "unit third: unknown name 'e'"),
        (LINE.replace("b = { sd = 1", "b = { sd = -1"), [], "stream b: sd"),
        (
            LINE.replace("a = { sd = 1", "a = { value = 1").replace("b = { sd = 1", "b = { value = 2"),
            [],
            "a = 1, b = 2",
        ),
        (LINE.replace('"d"', '"e"').replace("\nd =", "\ne ="), [], "Say where e is"),
        (LINE + '[columns]\na = "b"', [], "a and b would both be read"),
        (LINE + '[columns]\nz = "b"', [], "unknown name 'z'"),
        ("version = 2\n" + LINE, [], "version"),
        (LINE + "[", [], "not valid TOML"),
        (LINE.replace("sd = 1", ""), [], "none has a meter"),
        (LINE, ["--level", "5"], "level"),
        (LINE, ["--loss", "hubert"], "Did you mean 'huber'"),
    ],
)
def test_bad_input_gets_one_line(run, flowsheet, options, message):
    status, said = run(flowsheet, "a,b,c,d\n1,1,1,1\n", *options)
    assert (
        status == 1
        and message in said
        and [line[:6] for line in said.splitlines() if line[:5] != "note:"] == ["error:"]
    )


def test_wastewater_plant(run, measured, tmp_path):
    with gzip.open(measured("wwtp/201301.txt.gz"), "rt") as file:
        log = pd.read_csv(file, sep="\t", dtype=str)
    flows = log.filter(like="Flow_").apply(pd.to_numeric, errors="coerce")
    # One day-long break with its surroundings, and every row with a Bad cell.
    kept = log.index.isin(range(3800, 4300)) | flows.isna().any(axis=1)
    status, said = run((EXAMPLES / "wwtp_flowsheet.toml").read_text(), log[kept].to_csv(sep="\t", index=False))
    assert status == 0 and "'Bad'" in said
    rows, found = results(tmp_path)
    gap = (2 * flows["Flow_total"] - flows.sum(axis=1))[kept]
    assert (rows["status"] == "untested").sum() == 46
    assert found[["from", "to"]].to_numpy().tolist() == [log["Time"][gap.index[gap > 1000][[0, -1]]].tolist()]
    assert found["finding"][0].count(" or ") == 3
    assert np.abs(rows.filter(regex=r"line\d$").sum(axis=1) - rows["Flow_total"]).max() < 1e-5


def test_demo(tmp_path):
    assert main(["demo", "reconciliation", "--quick", "-o", str(tmp_path)]) == 0
    rmse = {name: figures["rmse"] for name, figures in json.loads((tmp_path / "metrics.json").read_text()).items()}
    assert rmse["serial elimination"] < rmse["least squares"] < rmse["readings"]
    assert "Found: F2, off by" in (tmp_path / "report.html").read_text()
