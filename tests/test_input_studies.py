import casadi as ca
import numpy as np
import pytest

from mhe.case_studies import digester as digester_study
from mhe.case_studies import reduced_column, unknown_input
from mhe.models.plants import acetic_column, digester, methanol_column
from mhe.reports.study import Study

pytestmark = pytest.mark.usefixtures("undrawn_figures", "little_compiled")


def test_the_head_space_reaches_the_published_steady_state():
    data = digester.build().simulate([1e-5, 1.6, 0.015], dt=5, samples=2)
    assert data.x[-1] == pytest.approx([1.02410356e-5, 1.6256072099814, 0.0141505346784], rel=1e-6)
    assert data.y[-1, 0] == pytest.approx(2955.70345, rel=1e-6)
    assert digester.carbon(0.0099003912343, 7.4655377699) == pytest.approx((0.1526778706, 0.1427774794), rel=1e-6)


def test_the_digester_study():
    metrics = digester_study.run(quick=True).metrics
    assert metrics["MSUMV"]["rmse"] < 0.7 * metrics["UMV"]["rmse"] < 0.005


def test_the_soft_sensor_against_the_full_adm1():
    pytest.importorskip("bsm2_python", reason="the independent ADM1 is in the optional package bsm2-python")
    truth, study = digester_study.full_adm1(210), Study("", "")
    assert [truth[name][0] for name in ("pH", "gas_flow", "S_ch4")] == pytest.approx(
        [7.46554, 2955.70, 0.055089], rel=1e-4
    )
    assert np.ptp(truth["S_ch4"]) > 0.02 * truth["S_ch4"][0]
    digester_study.monitor(study, truth)
    found = study.metrics["MSUMV"]
    assert found["S_ch4_percent"] < 0.5 and found["S_co2_percent"] < 0.5 and found["failed"] == 0
    assert found["S_IC_percent"] < 1 and found["S_HCO3_percent"] < 1


def test_the_unknown_input_study():
    metrics = unknown_input.run(quick=True).metrics
    assert metrics["MSUMV"]["rmse_d"] < 0.7 * metrics["UMV"]["rmse_d"]
    assert metrics["MHE"]["rmse"] == pytest.approx(metrics["Augmented KF"]["rmse"], rel=1e-6)


@pytest.mark.parametrize("equilibrium", ["curve", "spline"])
@pytest.mark.parametrize("plant", [methanol_column, acetic_column])
def test_a_column_conserves_its_light_component(plant, equilibrium):
    column, model = plant.COLUMN, plant.build(equilibrium)
    x = np.random.default_rng(0).uniform(0.1, 0.9, len(column.holdups))
    rates = model.dynamics(x, ca.DM(), column.inputs, list(model.p0.values()))[0].full().ravel()
    leaving = column.distillate * x[0] + (column.feed - column.distillate) * x[-1]
    assert rates @ column.holdups == pytest.approx(column.feed * column.feed_fraction - leaving)


def test_the_spline_model_shares_the_methanol_columns_steady_state():
    column = methanol_column.COLUMN
    settled = methanol_column.build("spline").simulate(column.steady, [column.inputs] * 2, dt=1e4).x[-1]
    assert settled == pytest.approx(column.steady, abs=0.005)


def test_the_reduced_column_study():
    metrics = reduced_column.run(quick=True).metrics
    assert all(figures["failed"] == 0 and figures["rmse"] < 0.03 for figures in metrics.values())
    assert metrics["EKF, 5 modes, curve"]["xF_after"] == pytest.approx(0.6, abs=0.02)
