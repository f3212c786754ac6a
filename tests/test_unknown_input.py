import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from truth import WALK_MEANS, WALK_READINGS, Linear, walk

import mhe

A = np.array([[0.1, 0.5, 0.08], [0.6, 0.01, 0.04], [0.1, 0.7, 0.05]])
B, C = np.array([[0.0], [2], [1]]), np.array([[1.0, 1, 0]])
TUNING = {"x0": np.zeros(3), "P0": 1, "Q": 0.01, "R": 0.01}
TWO_INPUTS = np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([[1.0, 1], [0, 1]]), np.array([[1.0, 1]])


def linear(A, B, C, D=None):
    x, d = ca.SX.sym("x", len(A)), ca.vertcat(*(ca.SX.sym(f"d{i}") for i in range(B.shape[1])))
    return mhe.Model(x=x, p=d, next=A @ x + B @ d, y=C @ x if D is None else C @ x + D @ d)


def build(A=A, B=B, C=C, D=None, **options):
    model = linear(A, B, C, D)
    return mhe.MSUMV(model, **{**TUNING, "x0": np.zeros(len(A)), "unknown": model.parameters, **options})


def respond(A, B, C, x, d, w=None, v=0.0, D=None):
    """States and readings for the inputs d (rows, m) and the given noises."""
    states = []
    for k in range(len(d)):
        states.append(x)
        x = A @ x + B @ d[k] + (0 if w is None else w[k])
    return np.array(states), np.array(states) @ C.T + v + (0 if D is None else d @ D.T)


def paper_data(seed, rows=300):
    rng, d = np.random.default_rng(seed), 1 + np.sin(0.025 * np.arange(rows))[:, None]
    return d, *respond(A, B, C, np.ones(3), d, rng.normal(0, 0.1, (rows, 3)), rng.normal(0, 0.1, (rows, 1)))


@pytest.mark.parametrize(
    ("steps", "table"), [(5, [0.0464, 0.0912, 0.1036, 0.1450]), (1, [0.0975, 0.1303, 0.1707, 0.1741])]
)
def test_table_1_and_its_covariance(steps, table, sized):
    errors = []
    for seed in range(sized(5, 2)):
        d, x, y = paper_data(seed)
        history = build(steps=steps, Qd=0.0156).run(y)
        errors.append(np.column_stack([history["d0"][10:] - d[9:-1, 0], (history.x - x)[10:]]))
    errors = np.vstack(errors)
    rmse = np.sqrt((errors**2).mean(axis=0))
    assert rmse == pytest.approx(table, rel=0.15)
    assert np.abs(errors.mean(axis=0) / rmse).max() < 0.15
    assert np.roll(np.sqrt(np.diag(history.cov[-1])), 1) == pytest.approx(rmse, rel=0.15)


@settings(max_examples=6)
@given(seed=st.integers(0, 10_000), m=st.integers(1, 2))
def test_one_step_is_gillijns_de_moor_on_a_time_varying_model(seed, m):
    rng = np.random.default_rng(seed)
    A0, A1, B0, C0 = (0.3 * rng.normal(size=shape) for shape in ((3, 3), (3, 3), (3, m), (3, 3)))
    x, d, u = ca.SX.sym("x", 3), ca.SX.sym("d", m), ca.SX.sym("u")
    model = mhe.Model(x=x, u=u, p=d, next=(A0 + u * A1) @ x + (2 + u) * B0 @ d + u, y=C0 @ x)
    y, held = rng.normal(size=(8, 3)), rng.uniform(-1, 1, 8)
    Q, R = 0.01 * np.eye(3), np.array([[0.2, 0.1, 0], [0.1, 0.3, 0], [0, 0, 0.1]])
    history = mhe.MSUMV(model, **{**TUNING, "R": R}, unknown=model.parameters, Qd=0.5).run(y, held)
    K = C0.T @ np.linalg.inv(C0 @ C0.T + R)
    mean, P = K @ y[0], np.eye(3) - K @ C0
    for k in range(1, 8):
        Ak, Bk = A0 + held[k - 1] * A1, (2 + held[k - 1]) * B0
        mean, P = Ak @ mean + held[k - 1], Ak @ P @ Ak.T + Q
        F, weight = C0 @ Bk, np.linalg.inv(C0 @ P @ C0.T + R)
        Pd = np.linalg.inv(F.T @ weight @ F)
        inputs, K = Pd @ F.T @ weight @ (y[k] - C0 @ mean), P @ C0.T @ weight
        mean = mean + Bk @ inputs
        mean, left = mean + K @ (y[k] - C0 @ mean), Bk - K @ F
        P = P - K @ C0 @ P + left @ Pd @ left.T
        assert history.mean[k] == pytest.approx([*mean, *inputs], rel=1e-7, abs=1e-8)
        assert history.P[k] == pytest.approx(P, rel=1e-7, abs=1e-9)
        assert history.cov[k, 3:, 3:] == pytest.approx(Pd, rel=1e-7)


@pytest.mark.parametrize("feedthrough", [None, np.array([[0.5], [0]])])
def test_covariance_is_exact_with_gaps_and_a_ramp(feedthrough, tmp_path):
    """The error is linear in the noises, so one run for each gives its covariance with no sampling error."""
    rows, steps, Qd, system = 9, 3, 0.09, (A[:2, :2], B[1:], np.array([[1.0, 1], [0, 1]]))
    gaps = np.zeros((rows, 2))
    gaps[3] = gaps[5, 0] = np.nan
    estimator, errors, innovations = build(*system, feedthrough, steps=steps, Qd=Qd), [], []
    estimator.save(tmp_path / "start")
    for noise in np.eye(3 + 4 * rows):
        d = 7 + noise[2] * np.sqrt(Qd) / steps * np.arange(rows)[:, None]
        w, v = 0.1 * noise[3:].reshape(2, rows, 2)
        x, y = respond(*system, noise[:2], d, w, v, feedthrough)
        history = estimator.restore(tmp_path / "start").run(y + gaps)
        errors.append(history.mean[1:] - np.hstack([x[1:], d[:-1]]))
        innovations.append(history.innovation[-1])
    assert np.einsum("ski,skj->kij", errors, errors) == pytest.approx(history.cov[1:], abs=1e-10)
    assert np.transpose(innovations) @ innovations == pytest.approx(history.innovation_cov[-1])


@settings(max_examples=8)
@given(steps=st.integers(1, 6), level=st.floats(-1e4, 1e4))
def test_the_error_does_not_depend_on_a_constant_input(steps, level):
    _, _, y = paper_data(0, 12)
    x, extra = respond(A, B, C, np.zeros(3), np.full((12, 1), level))
    plain, pushed = (build(steps=steps, Qd=0.0156).run(readings) for readings in (y, y + extra))
    assert (pushed.mean - plain.mean)[1:] == pytest.approx(np.column_stack([x, np.full(12, level)])[1:], abs=1e-8)


def test_two_inputs_from_one_output():
    with pytest.raises(mhe.InputError, match=r"determine 1 of the 2 .* 2 steps would do"):
        build(*TWO_INPUTS, steps=1)
    x, y = respond(*TWO_INPUTS, np.zeros(2), np.tile([1.0, -0.5], (30, 1)))
    history = build(*TWO_INPUTS, steps=3).run(y)
    assert history.mean[2:] == pytest.approx(np.hstack([x, np.tile([1.0, -0.5], (30, 1))])[2:], abs=1e-8)
    assert history.ok.all() and "1 of 2" in history.status[1] and history.sd("d0")[1] > 100


def test_rank_errors_count_the_delay_and_name_hopeless_inputs():
    chain, end = np.eye(3, k=-1), np.array([[0.0, 0, 1]])
    with pytest.raises(mhe.InputError, match="3 steps would do"):
        build(chain, np.eye(3)[:, :1], end, steps=2)
    with pytest.raises(mhe.InputError, match="no output depends on d0"):
        build(chain.T, np.eye(3)[:, :1], end, steps=9)
    with pytest.raises(mhe.InputError, match="no number of steps"):
        build(B=np.hstack([B, 3 * B]), steps=9)
    with pytest.raises(mhe.InputError, match="2 steps would do"):
        build(B=np.array([[0.1], [0.2], [-0.3]]), C=np.ones((1, 3)))


def test_an_input_that_acts_only_when_hot_is_not_refused():
    x, T, d = (ca.SX.sym(name) for name in "xTd")
    model = mhe.Model(x=[x], u=[T], p=[d], next=[0.5 * x + 1e10 * ca.exp(-8000 / T) * d], y=[x])
    data = model.simulate([0], [350, 360, 355], p={"d": 2})
    history = mhe.MSUMV(model, x0=[0], P0=1, Q=0.1, R=0.1, unknown=["d"]).run(data.y, data.u)
    assert history["d"][1:] == pytest.approx(2)


def test_rank_lost_at_one_sample_is_flagged_and_passes():
    x, u, d = (ca.SX.sym(name) for name in "xud")
    model = mhe.Model(x=[x], u=[u], p=[d], next=[0.5 * x + u * d], y=[x])
    data = model.simulate([0], [1, 1, 0, 1, 1], p={"d": 2})
    with pytest.warns(mhe.EstimationWarning, match="more than 1 steps"):
        history = mhe.MSUMV(model, x0=[0], P0=1, Q=0.1, R=0.1, unknown="d").run(data.y, data.u)
    assert history.ok.tolist() == [True, True, True, False, True]
    assert history["d"][1:] == pytest.approx(2)


@pytest.mark.parametrize("steps", [1, 4])
def test_without_unknown_inputs_it_is_the_kalman_filter(steps):
    assert walk(mhe.MSUMV, steps=steps).run(WALK_READINGS).x[:, 0] == pytest.approx(WALK_MEANS)
    problem = Linear.random(3)
    history = problem.estimator(mhe.MSUMV, steps=steps).run(problem.y, problem.u)
    for found, expected in zip((history.x, history.P, history.innovation), problem.filtered(), strict=True):
        assert found == pytest.approx(expected, abs=1e-9, nan_ok=True)


def test_readings_given_one_by_one_equal_those_given_together():
    options = {"C": np.eye(3), "steps": 3, "Qd": 0.01}
    y, single = np.random.default_rng(0).normal(size=(6, 3)), build(**options)
    for row, together in zip(y, build(**options).replay(y), strict=True):
        estimate = [single.update({f"y_{i}": row[i]}) for i in range(3)][-1]
        assert estimate.mean == pytest.approx(together.mean) and estimate.cov == pytest.approx(together.cov)
        single.predict()


def test_a_long_gap_holds_the_input_and_widens_its_band():
    _, _, y = paper_data(1, 60)
    y[20:45] = np.nan
    history = build(steps=5, Qd=0.0156).run(y)
    assert history.ok.all() and (history["d0"][20:45] == history["d0"][19]).all()
    assert history.sd("d0")[44] > 10 * history.sd("d0")[19]
    assert history["d0"][-1] == pytest.approx(1 + np.sin(0.025 * 58), abs=0.15)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit):
    _, _, y = paper_data(2, 20)
    plain = build(steps=4, Qd=0.01).run(y)
    scaled = build(B=B / unit, C=C * unit, steps=4, Qd=0.01 * unit**2, R=0.01 * unit**2).run(y * unit)
    assert scaled.mean / [1, 1, 1, unit] == pytest.approx(plain.mean, rel=1e-8)


def test_a_flat_prior_is_accepted():
    _, _, y = paper_data(2, 40)
    assert build(steps=5, P0=1e18).run(y).mean[-1] == pytest.approx(build(steps=5).run(y).mean[-1], abs=1e-6)


def tanks():
    upper, lower, flow, inflow, valve = (ca.SX.sym(name) for name in ("upper", "lower", "flow", "inflow", "valve"))
    return mhe.Model(
        x=[upper, lower],
        z=[flow],
        z0=[1],
        p=[inflow, valve],
        p0={"inflow": 0.5, "valve": 0.8},
        ode=[ca.sqrt(inflow) - flow, flow - valve * ca.sqrt(lower)],
        alg=[flow**2 - upper],
        y={"upper": upper, "lower": lower},
    ), {"dt": 0.5, "x0": [1, 1], "P0": 0.01, "Q": 1e-6, "R": 1e-5, "unknown": ["inflow"], "steps": 3, "Qd": 1e-4}


def test_nonlinear_dae_with_a_parameter_and_irregular_times():
    model, tuning = tanks()
    t = np.cumsum(np.random.default_rng(0).uniform(0.3, 0.7, 80))
    inflow = np.where(np.arange(80) < 40, 1.0, 1.5)
    data = model.simulate([1, 1], t=t, dt=0.5, p={"inflow": inflow, "valve": 1.0}, Q=1e-6, R=1e-5, seed=0)
    history = mhe.MSUMV(model, **tuning, estimate={"valve": mhe.Unknown(sd=0.3)}).run(data.y, t=t)
    assert history["inflow"][[*range(15, 41), *range(48, 80)]] == pytest.approx(
        np.delete(inflow, range(40, 47))[14:-1], abs=0.04
    )
    assert history["valve"][-1] == pytest.approx(1.0, abs=0.01)
    assert history["flow"] == pytest.approx(np.sqrt(history["upper"]))


@pytest.mark.parametrize("reading", [0.05, -9999, 1e30])
def test_it_recovers_from_an_estimate_outside_the_models_domain(reading):
    model, tuning = tanks()
    y = np.tile([1.0, 1 / 0.64], (30, 1))
    y[10, 0] = reading
    with pytest.warns(mhe.EstimationWarning, match="failed"):
        history = mhe.MSUMV(model, **{**tuning, "steps": 1}).run(y)
    assert np.isfinite(history.mean).all() and history.ok[20:].all()
    assert history["inflow"][-1] == pytest.approx(1, abs=0.02)


def test_it_follows_a_change_that_overshoots_the_sensors_domain():
    x, d = ca.SX.sym("x"), ca.SX.sym("d")
    model = mhe.Model(x=[x], p=[d], p0=[0.9], next=[0.1 * x + d], y=[ca.log(x)])
    with pytest.warns(mhe.EstimationWarning, match="outputs are not finite"):
        history = mhe.MSUMV(model, x0=[1], P0=0.01, Q=1e-6, R=1e-4, unknown=["d"]).run(np.log([1] * 3 + [0.05] * 20))
    assert history.ok[-10:].all() and history.mean[-1] == pytest.approx([0.05, 0.045], rel=1e-3)


def test_an_unstable_zero_is_reported_and_more_steps_cure_it():
    system = np.array([[0.0, 1], [0, 0]]), np.array([[0.0], [1]]), np.array([[2.0, 1]])
    y = np.random.default_rng(0).normal(size=(40, 1))
    with pytest.warns(mhe.EstimationWarning, match="unstable zero"):
        build(*system).run(y)
    assert build(*system, steps=4).run(y).sd("d0")[-1] < 0.2


@pytest.mark.parametrize("predicted", [False, True])
@pytest.mark.parametrize("split", [2, 12])
def test_checkpoint(tmp_path, split, predicted):
    _, _, y = paper_data(0, 20)
    y[9:11] = np.nan
    first = build(steps=5, Qd=0.0156)
    first.run(y[:split])
    if predicted:
        first.predict()
    first.save(tmp_path / "saved")
    resumed = build(steps=5, Qd=0.0156).restore(tmp_path / "saved").run(y[split:])
    assert resumed.values == pytest.approx(build(steps=5, Qd=0.0156).run(y).values[split:], nan_ok=True)
    with pytest.raises(mhe.InputError, match="Qd"):
        build(steps=5, Qd=0.1).restore(tmp_path / "saved")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unknown": ["D0"]}, "unknown: unknown name 'D0'.*Did you mean 'd0'"),
        ({"unknown": ["d0", "d0"]}, "twice"),
        ({"unknown": 3}, "unknown: expected a list"),
        ({"unknown": {"d0": mhe.Unknown(sd=1)}}, "priors belong"),
        ({"estimate": {"d0": mhe.Unknown(sd=1)}}, "in `estimate` too"),
        ({"estimate": ["d0"]}, "estimate: expected a dict"),
        ({"steps": 0}, "steps: expected"),
        ({"steps": 10**6}, "limit"),
        ({"Qd": -1}, "Qd: the variance of d0"),
        ({"Qd": [1, 2]}, "Qd: expected"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(mhe.InputError, match=message):
        build(**options)
