"""On a full disk the error names the file, and no file is left torn. A limit on the size of files stands in for it."""

import csv
import errno
import stat
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from mhe.cli import main
from mhe.files.config import Config
from mhe.files.writing import CsvWriter
from mhe.reports.page import Report
from mhe.reports.study import Study

resource = pytest.importorskip("resource", reason="Windows has no limit on file size to stand in for a full disk")

MODEL = "import mhe\n\ndef build():\n    return mhe.Model.linear(0.8, 1, 1, dt=1)\n"
CONFIG = 'model = "lag.py"\nstates."*" = { x0 = 0, sd0 = 1, noise = 0.1 }\noutputs."*" = { sd = 0.1 }\n'
COMMANDS = {
    "estimate": ["lag.toml", "log.csv"],
    "tune": ["lag.toml", "log.csv"],
    "identify": ["log.csv", "--inputs", "u_0", "--outputs", "y_0"],
}


@contextmanager
def room_for(size):
    """Python ignores SIGXFSZ, so a write past the limit is cut short and the next one fails, as on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Report, "figure", lambda *_: None)
    monkeypatch.setattr(Report, "chart", lambda *_: None)
    rng, x, rows = np.random.default_rng(0), 0.0, ["time,u_0,y_0"]
    for k, u in enumerate(rng.normal(size=200)):
        rows.append(f"{k},{u},{x + rng.normal(0, 0.1)}")
        x = 0.8 * x + u + rng.normal(0, 0.1)
    for name, text in {"lag.py": MODEL, "lag.toml": CONFIG, "log.csv": "\n".join(rows)}.items():
        Path(name).write_text(text)


@pytest.mark.parametrize(
    ("command", "name"),
    [("estimate", "estimates.csv"), ("tune", "tuned.toml"), ("tune", "report.html"), ("identify", "A.csv")],
)
def test_a_command_names_the_file_that_did_not_fit_and_tears_none(command, name, capsys):
    assert main([command, *COMMANDS[command], "-o", "whole"]) == 0
    with room_for(Path("whole", name).stat().st_size * 2 // 3):
        status = main([command, *COMMANDS[command], "-o", "cut"])
    assert status == 1
    assert capsys.readouterr().err.splitlines()[-1].startswith(f"error: {Path('cut', name)}: ")
    for path in Path("cut").iterdir():
        kept, whole = path.read_bytes(), Path("whole", path.name).read_bytes()
        assert kept == whole or (path.name == "estimates.csv" and kept.endswith(b"\r\n") and whole.startswith(kept))
    if command == "estimate":
        assert Path("cut", name).read_text().count("\n") > 100


def test_a_line_break_within_a_cell_is_not_taken_for_the_end_of_a_row():
    with CsvWriter(Path("table.csv"), ["a", "b"]) as writer:
        with room_for(28), pytest.raises(OSError, match=r"table\.csv"):
            writer.write([[k, "é\r\nlines"] for k in range(3)])
        writer.write([[9, "room again"]])
    with Path("table.csv").open(encoding="utf-8", newline="") as file:
        assert list(csv.reader(file)) == [["a", "b"], ["0", "é\r\nlines"], ["9", "room again"]]


def test_a_studys_metrics_are_whole_or_absent():
    study = Study("A study", "Many estimators.")
    study.metrics.update({f"estimator {k}": {"rmse": k / 7} for k in range(500)})
    with room_for(10_000), pytest.raises(OSError, match=r"metrics\.json"):
        study.write(Path("study"))
    assert [path.name for path in Path("study").iterdir()] == ["report.html"]


def test_a_configuration_survives_a_failed_save_and_keeps_its_link_and_mode():
    Path("link.toml").symlink_to("lag.toml")
    Path("lag.toml").chmod(0o600)
    config = Config.load("link.toml").changed({"estimator.horizon": 3})
    with room_for(20), pytest.raises(OSError, match=r"link\.toml") as caught:
        config.save("link.toml")
    assert caught.value.errno == errno.EFBIG and Path("lag.toml").read_text() == CONFIG
    config.save("link.toml")
    assert "horizon" in Path("lag.toml").read_text() and stat.S_IMODE(Path("lag.toml").stat().st_mode) == 0o600
