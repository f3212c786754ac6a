"""The studies that set MHE against tuned filters, in their quick forms: the hard case, on one seed, untuned."""

from importlib import import_module

import numpy as np
import pytest

import mhe
from mhe.case_studies import nmpc_upsets, posterior
from mhe.case_studies._contest import REWOUND, Case, Log, Reader, tuned

pytestmark = pytest.mark.usefixtures("undrawn_figures", "little_compiled")


def by_estimator(study):
    return {label.partition(": ")[2]: row for label, row in study.run(quick=True).metrics.items()}


@pytest.mark.parametrize("name", ["cstr_upsets", "distillation_upsets", "smb_upsets", "pendulum", "attitude"])
def test_mhe_beats_both_filters_within_the_bounds(name):
    rows = by_estimator(import_module(f"mhe.case_studies.{name}"))
    assert rows["MHE"]["rmse"] < min(rows["EKF"]["rmse"], rows["UKF"]["rmse"])
    assert rows["MHE"]["violations"] == rows["MHE"]["failed"] == 0


def test_the_better_estimate_lowers_the_control_cost():
    cost = {name: row["control_cost"] for name, row in by_estimator(nmpc_upsets).items()}
    assert cost["the true state"] < cost["MHE"] < min(cost["EKF"], cost["UKF"])


def test_only_the_marginal_objective_is_near_the_posterior():
    distance = {name: row["rmse"] for name, row in by_estimator(posterior).items()}
    assert distance["MHE"] < 0.5 < distance["EKF"] < 5 < distance["MHE, joint objective"]


def walk(Q):
    model = mhe.Model.linear(1, C=[[1], [1]])

    def simulate(seed):
        truth = model.simulate([0], samples=40, Q=1, R=[4, 0.01], seed=seed)
        return Log(truth, truth.y, truth.u)

    tuning = {"model": model, "x0": 0, "P0": 1, "Q": Q, "R": np.array([4, 0.01])}
    return Case(simulate, tuning, ["x_0"], analysers=["y_1"], period=3, delay=4)


def test_the_rewound_filter_is_the_one_that_had_each_result_on_time(uncompiled):
    case = walk(Q=1)
    log, rows = case.simulate(0), np.arange(40)
    on_time = np.where((rows % 3 == 0)[:, None] & (rows <= 35)[:, None] | [True, False], log.y, np.nan)
    history = Reader(REWOUND, case, {"drift": 1, "Q": 1, "stale": 3, "gate": np.inf}).replay(log)
    assert history.x[-1] == pytest.approx(mhe.KF(**case.tuning).run(on_time).x[-1])


def test_the_tuning_mends_a_noise_that_was_stated_too_small(uncompiled):
    assert tuned("EKF", walk(Q=0.01), [0])["Q"] == 100
