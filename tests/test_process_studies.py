"""The stirred-tank, distillation and NMPC studies, in their quick forms."""

from mhe.case_studies import cstr, distillation, nmpc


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
