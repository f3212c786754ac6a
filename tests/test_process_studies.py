"""The studies of small plants, in their quick forms."""

import pytest

import mhe
from mhe.case_studies import arrival_costs, cstr, distillation, learned, nmpc, observer, reactor_network, sensor_network

pytestmark = pytest.mark.usefixtures("undrawn_figures", "little_compiled")


def test_every_estimator_follows_both_tanks():
    metrics = cstr.run(quick=True).metrics
    assert len(metrics) == 2 * len(cstr.ESTIMATORS)
    for name, figures in metrics.items():
        assert figures["failed"] == figures["violations"] == 0 and figures["rmse"] < 0.1 and figures["step_ms"] > 0
        assert "MHE" not in name or figures["parameter_within_2_sd"] > 0.8


def test_mhe_with_a_late_lab_matches_a_filter_that_had_it_at_once():
    metrics = distillation.run(quick=True).metrics
    assert all(figures["failed"] == 0 for figures in metrics.values())
    for name in ("MHE", "MHE, RTI"):
        assert metrics[name]["rmse"] < 1.2 * metrics["EKF, instant lab"]["rmse"]
        assert metrics[name]["parameter_within_2_sd"] > 0.9


def test_the_disturbance_removes_the_offset():
    metrics = nmpc.run(quick=True).metrics
    assert metrics["MHE"]["offset"] < 0.2 and metrics["MHE, no disturbance"]["offset"] > 2
    assert metrics["MHE"]["failed"] == 0 and metrics["MHE"]["parameter_within_2_sd"] > 0.9


def test_the_arrival_cost_study_covers_every_arrival_cost():
    metrics = arrival_costs.run(quick=True).metrics
    assert len(metrics) == 3 * (2 + len(mhe.arrival_cost.PRESETS))
    rmse = {name: metrics[f"batch, two species: {name}, horizon 2"]["rmse"] for name in ("kde", "none")}
    assert rmse["kde"] < rmse["none"]


def test_the_learned_estimator_hands_over_at_ignition_and_back():
    metrics = learned.run(quick=True).metrics
    own = metrics["learned MHE"]
    assert own["rmse"] == pytest.approx(metrics["MHE (SQP)"]["rmse"], rel=0.1)
    assert 0.3 < own["learned_share"] < 0.8 and own["held_out_error_T"] < 0.05 and 0.5 < own["nees"] < 2


def test_the_partition_is_near_the_centralised_estimator_and_not_overconfident():
    metrics = reactor_network.run(quick=True).metrics
    assert metrics["partitioned MHE"]["rmse"] < 1.3 * metrics["centralised MHE"]["rmse"]
    assert 0.3 < metrics["partitioned MHE"]["nees"] < 1


def test_every_node_converges_where_none_can_alone():
    study = sensor_network.run(quick=True)
    for name in sensor_network.SENSORS:
        together, alone = study.metrics[f"{name}, consensus"], study.metrics[f"{name}, alone"]
        assert together["rmse"] < 0.15 < 1 < alone["rmse"] and together["nees"] < 1


def test_the_observer_keeps_the_error_bounded_under_poor_arrival_costs():
    metrics = observer.run(quick=True).metrics
    assert metrics["MHE, overconfident"]["worst_T"] > 50 and metrics["MHE, absent"]["worst_cA"] > 0.4
    for label in observer.POOR:
        own = metrics[f"observer-bounded, {label}"]
        assert own["worst_T"] < 5 and own["worst_cA"] < 0.2 and not own["failed"]
