import json
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from formats.cases import CASES, make, window
from numpy.testing import assert_array_equal
from truth import reactor, reactor_data, walk

import mhe

# These are restored before every call, so at every position while the window fills and slides.
THROUGHOUT = ["bounds-rti", "late-sqp", "cauchy-sqp", "horizon-0", "dae-advanced-step", "two-peaks-mixture"]


@pytest.mark.parametrize("solver", ["sqp", "rti"])
@pytest.mark.parametrize("after", ["update", "predict"])
def test_a_log_continues_identically(solver, after, tmp_path):
    (model, tuning), data = reactor(), reactor_data(16)
    options = {"solver": solver, "horizon": 4, "bounds": {"cA": (0, 0.8)}, "estimate": {"UA": mhe.Unknown(1e3)}}
    first, second = (mhe.MHE(model, **tuning, **options) for _ in range(2))
    first.run(data.y[:9], data.u[:9])
    if after == "predict":
        first.predict(data.u[8])
    first.save(tmp_path / "state")
    assert [path.name for path in tmp_path.iterdir()] == ["state"]
    second.restore(tmp_path / "state")
    one, other = (estimator.run(data.y[9:], data.u[9:]) for estimator in (first, second))
    assert np.array_equal(one.t, other.t)
    assert np.array_equal(one.values, other.values)


def assert_identical(found, expected):
    assert_array_equal(found.t, expected.t)
    assert_array_equal(found.values, expected.values)
    assert found.status == expected.status


@pytest.mark.filterwarnings("ignore:.*(failed|collapsed):mhe.EstimationWarning")
@pytest.mark.parametrize("name", CASES)
def test_a_restored_run_continues_bit_for_bit(name, tmp_path):
    """Each checkpoint goes to a new estimator, so whatever it lacks is lost."""
    case, expected, found = CASES[name], [], []
    stops = [*range(len(case.calls))] if name in THROUGHOUT else [*case.stops().values()]
    original = estimator = case.build()
    make(original, case.calls[: stops[0]])
    for start, end in pairwise([*stops, None]):
        estimator.save(tmp_path / "state")
        estimator = case.build().restore(tmp_path / "state")
        found += make(estimator, case.calls[start:end])
        expected += make(original, case.calls[start:end])
    assert_identical(mhe.History.of(found), mhe.History.of(expected))
    if window(original) is not None:
        assert_identical(window(estimator), window(original))


def python(script, *arguments):
    return subprocess.run([sys.executable, "-c", script, *arguments], cwd=Path(__file__).parent, capture_output=True)


def test_a_process_killed_while_saving_leaves_the_last_checkpoint(tmp_path):
    script = """
import os, sys, numpy
from truth import walk
estimator = walk()
estimator.run([2, 4])
estimator.save(sys.argv[1])
estimator.run([100])
def die(file, **arrays):
    file.write(b"PK half a file"); file.flush(); os._exit(9)
numpy.savez = die
estimator.save(sys.argv[1])
"""
    assert python(script, tmp_path / "state").returncode == 9
    assert walk().restore(tmp_path / "state").run([3, 5])["x"] == pytest.approx([38 / 13, 143 / 34])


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
