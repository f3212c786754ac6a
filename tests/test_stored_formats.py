"""What users stored with a release opens whole in every later one. tests/formats/record.py wrote the files.

Nothing here is compared with saved output. The truth is the textbook Kalman filter, the simulated plant, or a run of
the present code that was never interrupted.
"""

import tarfile
from pathlib import Path

import numpy as np
import pytest
from formats.cases import CASES, LINEAR, RELEASE, ROWS, A, B, C, D, linear_log, linear_model, make, window
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag
from truth import WALK_MEANS, Linear, walk

import mhe
from mhe.files.config import Config

# Cases fail on purpose, and the tests compare `ok`.
pytestmark = pytest.mark.filterwarnings("ignore:.*(failed|collapsed):mhe.EstimationWarning")


@pytest.fixture(scope="module")
def checkpoints(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkpoints")
    with tarfile.open(RELEASE / "checkpoints.tar.xz") as archive:
        for entry in archive:
            (folder / entry.name).write_bytes(archive.extractfile(entry).read())
    return folder


def delivered(calls):
    """The linear problem of the readings in `calls`, each in its own row. A repeated one is a second sensor's."""
    y, u = np.full((ROWS, 2, 2), np.nan), linear_log(ROWS)[1]
    for call in calls:
        if call.y is not None:
            first, second = y[call.row]
            free = np.isnan(first + call.y).all()
            np.copyto(first if free else second, call.y, where=~np.isnan(call.y))
    rows = 1 + sum(call.y is None for call in calls)
    tuning = LINEAR | {"R": block_diag(LINEAR["R"], LINEAR["R"])}
    return Linear(A, B, np.vstack([C, C]), np.vstack([D, D]), tuning, u[:rows], y[:rows].reshape(-1, 4))


def assert_near(found, means, covs, slack):
    """The means and covariances agree to `slack` standard deviations."""
    sd = np.sqrt(np.diagonal(covs, 0, 1, 2))
    assert_allclose((found.mean - means) / sd, 0, atol=slack, equal_nan=False)
    assert_allclose((found.cov - covs) / sd[:, None] / sd[:, :, None], 0, atol=slack, equal_nan=False)


def assert_same(found, expected, slack):
    """Every part of two histories agrees."""
    assert_allclose(found.t, expected.t)
    assert_array_equal(found.y, expected.y)
    assert (found.ok.tolist(), found.rejected) == (expected.ok.tolist(), expected.rejected)
    assert_near(found, expected.mean, expected.cov, slack)
    sd = np.sqrt(np.nanmin(np.diagonal(expected.innovation_cov, 0, 1, 2)))
    assert_allclose(found.innovation, expected.innovation, atol=slack * sd)
    assert_allclose(found.innovation_cov, expected.innovation_cov, rtol=slack, atol=slack * sd**2)
    assert_allclose(found.z, expected.z, atol=slack * sd)


@pytest.mark.parametrize("name", CASES)
def test_a_released_checkpoint_has_its_window_and_continues(name, checkpoints, each_implementation):
    """The release wrote each with and without a compiler. Each is opened on the other kind of machine here."""
    case, writer = CASES[name], {"C": "interpreted", "NumPy": "compiled"}[each_implementation]
    uninterrupted, made, windows = case.build(), 0, {}
    for after, done in case.stops().items():
        make(uninterrupted, case.calls[made:done])
        made, windows[after] = done, (uninterrupted.t, window(uninterrupted))
    expected = mhe.History.of(make(uninterrupted, case.calls[made:]))
    updates = [i for i, call in enumerate(case.calls) if i >= made and call.y is not None]
    filtered = [delivered(case.calls[: i + 1]).filtered() for i in updates if case.kalman]

    for after, done in case.stops().items():
        estimator = case.build().restore(checkpoints / f"{name}.{after}.{writer}")
        (t, whole), stored = windows[after], window(estimator)
        assert estimator.t == t
        if whole is not None:
            assert_same(stored, whole, case.slack)
            with np.load(checkpoints / f"{name}.{after}.{writer}") as file:
                assert_array_equal(stored.mean, file["state.window.x"])
        if whole is not None and case.kalman:
            rows = stored.t.astype(int)
            assert_near(stored, *(part[rows] for part in delivered(case.calls[:done]).smoothed()), case.slack)
        continued = mhe.History.of(make(estimator, case.calls[done:]))
        assert_same(continued, expected, case.slack)
        if case.kalman:
            assert_near(continued, *(np.array([each[part][-1] for each in filtered]) for part in (0, 1)), case.slack)


@pytest.mark.parametrize(
    ("name", "word"),
    [
        ("bounds-sqp", "at bound"),
        ("bounds-ipopt", "at bound"),
        ("huber-rti", "rejected"),
        ("cauchy-sqp", "rejected"),
        ("observer-binding", "held by the observer"),
        ("learned", "learned"),
        ("failed-step", "failed"),
        ("failed-solve", "failed"),
    ],
)
def test_a_case_is_saved_in_the_state_that_it_is_named_for(name, word):
    case = CASES[name]
    assert word in make(case.build(), case.calls[: case.stops()["update"]])[-1].status


def test_a_migrated_checkpoint_can_be_saved_again(checkpoints, tmp_path):
    case = CASES["bounds-rti"]
    migrated = case.build().restore(checkpoints / "bounds-rti.predict.compiled")
    migrated.save(tmp_path / "state")
    rest = case.calls[case.stops()["predict"] :]
    one, other = (mhe.History.of(make(each, rest)) for each in (migrated, case.build().restore(tmp_path / "state")))
    assert_array_equal(one.values, other.values)


def test_the_oldest_checkpoint_opens():
    """The file holds the random walk after the readings 2 and 4."""
    estimator = walk(horizon=2).restore(Path(__file__).parent / "formats" / "checkpoint-1.npz")
    assert estimator.run([3, 5])["x"] == pytest.approx(WALK_MEANS[2:])


def test_a_released_network_gives_the_kalman_filter():
    y, u = linear_log(60, seed=5)
    estimator = mhe.LearnedMHE(linear_model(), network=RELEASE / "network.npz", horizon=1, **LINEAR)
    estimator.run(y[:10], u[:10])  # it was trained on a filter that had settled
    history = estimator.run(y[10:], u[10:])
    assert history.status.count("ok; learned") > 40
    assert_near(history, *(part[10:] for part in Linear(A, B, C, D, LINEAR, u, y).filtered()[:2]), 0.02)
    assert estimator.network.coverage > 0.8 and 0 < max(estimator.network.error.values()) < 0.01


def test_a_released_identified_model_is_the_simulated_plant():
    found = mhe.identification.load(RELEASE / "identified.json")
    assert (found.dt, found.inputs, found.outputs, found.order) == (1, ("u_0",), ("y_0", "y_1"), 8)
    assert_allclose(np.sort_complex(found.poles), np.sort_complex(np.linalg.eigvals(A)), atol=0.03)
    assert_allclose(found.gain, C @ np.linalg.solve(np.eye(2) - A, B) + D, rtol=0.1)
    y, u = linear_log(200, seed=5)
    innovations = mhe.MHE(found.model, horizon=1, **found.tuning).run(y, u).innovation[10:]
    best = Linear(A, B, C, D, LINEAR, u, y).filtered()[2][10:]
    assert_allclose(innovations.std(axis=0), best.std(axis=0), rtol=0.05)


@pytest.mark.parametrize(
    ("name", "noise", "sd", "bias", "bias_sd"),
    [
        ("plain", [0.5, 0.1], [2, 0.3], 0, 0.5),
        ("tuned", [0.22805, 0.30136], [0.67147, 0.63215], -0.039489764956287504, 0.026411),
    ],
)
def test_a_released_configuration_means_what_it_says(name, noise, sd, bias, bias_sd):
    y, u = linear_log(20, seed=5)
    tuning = {"x0": np.array([1, -1, bias]), "P0": np.diag([4, 1, bias_sd**2])}
    tuning |= {"Q": np.diag([*noise, 0]) ** 2, "R": np.diag(sd) ** 2}
    biased = Linear(block_diag(A, 1), np.vstack([B, 0]), np.column_stack([C, [0, 1]]), D, tuning, u, y)
    estimator = Config.load(RELEASE / f"{name}.toml").estimator()
    assert_near(estimator.run(y, u), *biased.filtered()[:2], 1e-6)
    assert (len(estimator.window().t), estimator.solver, estimator.system.lower[1]) == (4, mhe.RTI(), -50)
