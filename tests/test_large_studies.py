from importlib import import_module

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mhe
from mhe.case_studies._large import Setup


@pytest.mark.parametrize("name", ["smb", "side_rectifier", "tennessee_eastman", "ldpe", "air_separation"])
def test_study_finds_its_parameters_within_the_bounds(name):
    study = import_module(f"mhe.case_studies.{name}").run(quick=True)
    ours, theirs = study.metrics["MHE"], study.metrics["EKF"]
    assert ours["failed"] == theirs["failed"] == ours["violations"] == 0
    assert ours["parameter_error_sd"] < 3
    assert 0.5 < ours["nis"] < 2
    assert ours["rmse"] < 1.5 * theirs["rmse"]
    assert study.images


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
