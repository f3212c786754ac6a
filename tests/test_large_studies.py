"""The studies of the large plants, in their quick forms.

These are mildly nonlinear, so MHE must nearly equal an EKF that has the same readings. The margins come from the seeds
0 to 4 of each study, of which the tests run the first:

                                                        side rectifier   the others     allowed
    RMS gap between the last estimates, in sd           0.14 to 0.40     0.01 to 0.13   0.5, 0.2
    RMS of the log of the ratio of the last sds         0.01 to 0.11     0.00 to 0.03   0.15, 0.05
    ratio of the RMS errors, each in the EKF's sd       1.00 to 1.05     0.98 to 1.02   0.93 to 1.07
    NEES, a degree of freedom                           0.95 to 1.01     0.65 to 1.51   0.6 to 1.7
    NIS, a reading                                      0.96 to 1.20     0.67 to 1.33   0.6 to 1.4
"""

from importlib import import_module

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mhe
from mhe.case_studies import _large
from mhe.case_studies._large import Setup


def rms(values):
    return np.sqrt(np.mean(values**2))


def sd(history):
    return np.sqrt(np.diagonal(history.cov, 0, 1, 2))


def informed_ekf(setup):
    """An EKF that has, each at the time of its sample, the analyses that MHE has by the last row."""
    truth = setup.truth
    y, rows = truth.y.copy(), np.arange(len(truth.y))
    for name, delay in setup.delays.items():
        y[(rows % delay > 0) | (rows + delay >= len(y)), truth.model.outputs.index(name)] = np.nan
    return setup.build_ekf().run(y, truth.u)


@pytest.mark.usefixtures("little_compiled")
@pytest.mark.parametrize("name", ["smb", "side_rectifier", "tennessee_eastman", "ldpe", "air_separation"])
def test_mhe_ties_with_the_ekf_and_is_as_accurate_as_it_states(name, monkeypatch, undrawn_figures):
    compare, runs = _large.compare, []

    def recorded(study, setup, *arguments):
        runs.extend([setup, compare(study, setup, *arguments)])
        return runs[-1]

    monkeypatch.setattr(_large, "compare", recorded)
    metrics = import_module(f"mhe.case_studies.{name}").run(quick=True).metrics
    (setup, histories), figures = runs, metrics["MHE"]
    assert figures["failed"] == metrics["EKF"]["failed"] == figures["violations"] == 0
    assert undrawn_figures

    ours, theirs = histories["MHE"], informed_ekf(setup) if setup.delays else histories["EKF"]
    gap, spread = (0.5, 0.15) if name == "side_rectifier" else (0.2, 0.05)
    assert rms(((ours.mean - theirs.mean) / sd(theirs))[-1]) < gap
    assert rms(np.log(sd(ours) / sd(theirs))[-1]) < spread
    truth = setup.truth.x
    errors = [rms(((each.x - truth) / sd(theirs)[:, : truth.shape[1]])[len(truth) // 4 :]) for each in (ours, theirs)]
    assert errors[0] == pytest.approx(errors[1], rel=0.07)
    assert 0.6 < figures["nees"] < 1.7
    assert 0.6 < figures["nis"] < 1.4
    assert figures["parameter_error_sd"] < 3


def test_analyses_arrive_late_and_count_once():
    model = mhe.Model.linear([[0.9]], [[1.0]], [[1.0], [1.0]])
    noise = {"Q": 1.0, "R": [4.0, 0.1]}
    truth = model.simulate([0], np.ones((8, 1)), seed=0, **noise)
    setup = Setup(truth, {"x0": [0], "P0": 1.0, **noise}, {"y_1": 3})
    late, restamped = setup.run(setup.build_mhe()), setup.run(setup.build_ekf(), "restamped")
    for k in range(8):
        known = truth.y[: k + 1].copy()
        known[[j for j in range(k + 1) if j % 3 or j + 3 > k], 1] = np.nan
        assert_allclose(late.x[k], mhe.KF(model, **setup.tuning).run(known, truth.u[: k + 1]).x[-1], atol=1e-9)
    known[:, 1], known[[3, 6], 1] = np.nan, truth.y[[0, 3], 1]
    assert_allclose(restamped.x, mhe.KF(model, **setup.tuning).run(known, truth.u).x, atol=1e-9)
