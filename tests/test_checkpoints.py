import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from truth import SOLVERS, reactor, reactor_data, walk

import mhe

OPTIONS = [
    *((mhe.MHE, {"solver": solver, "horizon": 4, "bounds": {"cA": (0, 0.8)}}) for solver in SOLVERS),
    *((mhe.MHE, {"arrival": arrival, "horizon": 4}) for arrival in ("qr", "fixed", "none")),
    (mhe.MHE, {"loss": "huber", "solver": "rti", "horizon": 4}),
    (mhe.FIE, {}),
    (mhe.EKF, {}),
]


@pytest.mark.parametrize(("kind", "options"), OPTIONS, ids=str)
@pytest.mark.parametrize("after", ["update", "predict"])
def test_a_restored_run_continues_identically(kind, options, after, tmp_path):
    (model, tuning), data = reactor(), reactor_data(16)
    first, second = (kind(model, estimate={"UA": mhe.Unknown(1e3)}, **tuning, **options) for _ in range(2))
    first.run(data.y[:9], data.u[:9])
    if after == "predict":
        first.predict(data.u[8])
    first.save(tmp_path / "state")
    assert [path.name for path in tmp_path.iterdir()] == ["state"]
    second.restore(tmp_path / "state")
    one, other = (estimator.run(data.y[9:], data.u[9:]) for estimator in (first, second))
    assert np.array_equal(one.t, other.t)
    assert np.array_equal(one.values, other.values)


def python(script, *arguments):
    return subprocess.run([sys.executable, "-c", script, *arguments], cwd=Path(__file__).parent, capture_output=True)


def test_a_process_killed_while_saving_leaves_the_last_checkpoint(tmp_path):
    script = """
import os, signal, sys, numpy
from truth import walk
estimator = walk()
estimator.run([2, 4])
estimator.save(sys.argv[1])
estimator.run([100])
def die(file, **arrays):
    file.write(b"PK half a file"); file.flush(); os.kill(os.getpid(), signal.SIGKILL)
numpy.savez = die
estimator.save(sys.argv[1])
"""
    assert python(script, tmp_path / "state").returncode == -signal.SIGKILL
    assert walk().restore(tmp_path / "state").run([3, 5])["x"] == pytest.approx([38 / 13, 143 / 34])


def test_version_1_still_opens():
    """The file holds the random walk after the readings 2 and 4. It must never be written again."""
    estimator = walk(horizon=2).restore(Path(__file__).parent / "formats" / "checkpoint-1.npz")
    assert estimator.run([3, 5])["x"] == pytest.approx([38 / 13, 143 / 34])


@pytest.fixture
def saved(tmp_path):
    estimator = walk()
    estimator.run([2, 4])
    estimator.save(tmp_path / "state")
    return tmp_path / "state"


def rewritten(path, change):
    with np.load(path) as stored:
        arrays = dict(stored)
    change(arrays)
    with path.open("wb") as file:
        np.savez(file, **arrays)


def newer(arrays):
    header = json.loads(arrays["header"].tobytes()) | {"version": 99}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:2000]), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes().replace(np.float64(4).tobytes(), bytes(8))), "checksum"),
        (lambda path: path.write_text("time,y\n"), "not a checkpoint"),
        (lambda path: path.unlink(), "cannot read"),
        (lambda path: rewritten(path, newer), "version 99"),
        (lambda path: rewritten(path, lambda arrays: arrays.pop("state.window.x")), "damaged"),
        (lambda path: rewritten(path, lambda arrays: arrays.update(extra=np.array([print]))), "damaged"),
    ],
)
def test_a_damaged_file_is_refused_by_name_and_changes_nothing(saved, damage, message):
    damage(saved)
    estimator = walk()
    with pytest.raises(mhe.InputError, match=f"state: .*{message}"):
        estimator.restore(saved)
    assert estimator.run([2, 4])["x"] == pytest.approx([1, 2.8])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: walk(mhe.EKF), "estimator MHE"),
        (lambda: walk(horizon=3), "horizon 10"),
        (lambda: walk(Q=2), "Q differs"),
        (lambda: mhe.MHE(mhe.Model.linear(1), x0=0, P0=1, Q=1, R=1), "different model: it has states"),
        (lambda: mhe.MHE((m := walk().model).replace(next=0.99 * m.x), x0=0, P0=1, Q=1, R=1), "equations differ"),
    ],
)
def test_a_different_estimator_is_refused(saved, build, message):
    with pytest.raises(mhe.InputError, match=message):
        build().restore(saved)
