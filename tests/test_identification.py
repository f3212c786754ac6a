"""`mhe.identify` against known systems, published PLS results, and the theory of balanced truncation."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_lyapunov
from scipy.optimize import approx_fprime
from scipy.signal import dlsim, lfilter

import mhe
from mhe.identification import load, regress
from mhe.identification.covariances import Likelihood, Pieces
from mhe.identification.realisation import Affine

POLES, GAIN = np.roots([1, -1.5, 0.7]), 7.5
A3, B3, C3 = np.diag([0.95, 0.8, 0.5]), np.array([[0.1, 0], [0.2, 0.3], [0, 1]]), np.array([[1.0, 1, 0], [0, 1, -1]])


def prbs(rows, inputs=1, hold=5, seed=0):
    return np.repeat(np.random.default_rng(seed).choice([-1.0, 1.0], (rows, inputs)), hold, axis=0)[:rows]


def noise(shape, sd, seed=1):
    return np.random.default_rng(seed).normal(0, sd, shape)


def second_order(rows=1000, sd=0.1):
    u = prbs(rows)[:, 0]
    return lfilter([0, 1, 0.5], [1, -1.5, 0.7], u) + noise(rows, sd), u


def coupled(rows=1500, sd=0.05):
    u = prbs(rows, 2, hold=3)
    return dlsim((A3, B3, C3, np.zeros((2, 2)), 1), u)[1] + noise((rows, 2), sd), u


def under_feedback(a, b, gain, rows):
    """y⁺ = a y + b u + coloured upsets, under proportional control of a noisy reading."""
    target, upsets, errors = prbs(rows, hold=10)[:, 0], lfilter([1], [1, -0.5], noise(rows, 0.05)), noise(rows, 0.02, 2)
    y = lfilter([0, 1], [1, b * gain - a], b * gain * (target - errors) + upsets) + errors
    return y, gain * (target - y)


def assert_second_order(found, tolerance=0.01):
    assert_allclose(np.sort_complex(found.poles), np.sort_complex(POLES), atol=tolerance)
    assert_allclose(found.gain, [[GAIN]], rtol=tolerance)


def response(A, B, C):
    return np.array([C @ np.linalg.solve(z * np.eye(len(A)) - A, B) for z in np.exp(1j * np.linspace(0, np.pi, 300))])


@pytest.fixture(scope="module")
def plant():
    y, u = coupled()
    y, u = y * [1000, 0.5] + [1e5, 20], u * [2, 30] + [50, -7]
    return mhe.identify(pd.DataFrame(y, columns=["p", "T"]), {"F": u[:, 0], "Q": u[:, 1]}, dt=2.0), y, u


def test_pls_matches_simca(measured):
    data = pd.read_csv(measured("ldpe_pls/LDPE.csv"), index_col=0).to_numpy()
    fit = regress(data[:, :14], data[:, 14:], 6)
    T, W, P, C, fitted = (np.loadtxt(measured(f"ldpe_pls/{n}.csv"), delimiter=",") for n in [*"TWPC", "Yhat_A6"])
    signs = np.sign((fit.weights * W).sum(axis=0))
    for ours, published in ((fit.scores, T), (fit.weights, W), (fit.x_loadings, P), (fit.y_loadings, C)):
        assert_allclose(ours * signs, published, atol=1e-4)
    assert_allclose(fit.predict(data[:, :14]), fitted, rtol=1e-4)


@given(st.integers(0, 1000), st.integers(1, 6))
def test_latent_vectors_match_scikit_learn(seed, components):
    from sklearn.cross_decomposition import PLSRegression
    from sklearn.decomposition import PCA

    X, y = noise((30, 6), 1, seed) @ noise((6, 6), 1, seed + 1), noise(30, 1, seed + 2)
    fit = regress(X, y, components)
    assert_allclose(fit.predict(X), PLSRegression(components).fit(X, y).predict(X), atol=1e-6)
    assert_allclose(fit.variance[:, 1].sum(), 100 * (1 - np.var(y - fit.predict(X)) / np.var(y)), atol=1e-6)
    scores = PCA(components).fit_transform(X / X.std(axis=0))
    assert_allclose(
        regress(X, y, components, "pcr").predict(X), y.mean() + scores @ np.linalg.pinv(scores) @ y, atol=1e-6
    )


@pytest.mark.parametrize("method", ["pls", "pcr", "ls"])
def test_coefficients_come_back_in_the_datas_units(method):
    X = noise((60, 2), 1) * [1, 1000] + [0, 5000]
    y = 3 + X @ [2, 0.001]
    fit = regress(X, y, method=method)
    assert_allclose([*fit.coefficients, fit.intercept], [2, 0.001, 3], rtol=1e-9)
    found = mhe.identify(y[:-1], X[1:], method=method)
    assert_allclose(found.gain, [[2, 0.001]], rtol=1e-7)
    assert_allclose(found.simulate(np.zeros((5, 2)))[-1], 3, rtol=1e-7)


def test_one_step_and_free_run_are_told_apart():
    u = prbs(200)
    found = mhe.identify(lfilter([0, 2], [1, -0.5], u[:, 0]), u)
    # The readings below are not the model's own, so the filter must be told that the state is what went astray.
    check = replace(found, Q=np.eye(1)).validate([0, 2.4, 2.8, None], np.ones(4))
    assert_allclose(check.one_step[:, 0], [2, 3.2, 3.4], atol=1e-6)
    assert_allclose(check.free_run[:, 0], [2, 3, 3.5], atol=1e-6)
    assert_allclose([check.rmse["one step"][0], check.rmse["free run"][0]], [0.4, np.sqrt(0.1)], atol=1e-6)


@pytest.mark.parametrize("given", [{}, {"order": 8, "states": 2}, {"order": 2, "components": 4}, {"method": "pcr"}])
def test_exact_data_give_the_exact_system(given):
    y, u = second_order(300, sd=0)
    found = mhe.identify(y + 100, u + 3, **given)
    assert_second_order(found, 1e-7)
    assert_allclose(found.simulate(u + 3)[150:, 0], y[150:] + 100, atol=1e-6)


def test_poles_and_gains_of_a_coupled_plant(plant):
    found, y, u = plant
    assert_allclose(found.poles, [0.95, 0.8, 0.5], atol=0.01)
    scaled = found.gain / np.outer([1000, 0.5], [1 / 2, 1 / 30])
    assert_allclose(scaled, C3 @ np.linalg.solve(np.eye(3) - A3, B3), atol=0.03)
    assert_allclose(found.simulate(u)[0], y.mean(axis=0))
    assert not found.notes and not found.outliers


def test_every_form_of_the_model_agrees(plant):
    found, _, u = plant
    run, moves = found.simulate(u[:50]), u[:50] - found.u_offset
    assert (found.model.outputs, found.model.inputs, found.model.dt) == (("p", "T"), ("F", "Q"), 2.0)
    assert_allclose(found.model.simulate(np.zeros(3), u[:50]).y, run)
    assert_allclose(found.simulate(pd.DataFrame({"Q": u[:50, 1], "F": u[:50, 0]})), run)
    deviations = run - found.simulate(u[:50] - moves)
    assert_allclose(dlsim(found.to_scipy(), moves)[1], deviations, atol=1e-7)
    system = pytest.importorskip("control") and found.to_control()
    assert_allclose(system.dcgain(), found.gain)
    assert system.dt == found.to_scipy().dt == 2.0


def test_closed_loop_data():
    found = mhe.identify(*under_feedback(0.9, 0.5, 0.8, rows=12_000))
    assert_allclose([found.poles[0], found.gain[0, 0]], [0.9, 5], rtol=0.04)


def test_pls_beats_least_squares_on_few_collinear_samples():
    errors = []
    for seed in range(5):
        u = prbs(400, seed=seed) + noise((400, 3), 0.02, seed + 10)
        exact = lfilter([0, 1], [1, -0.7], u @ [0.3, 0.2, 0.1])
        y = (exact + noise(400, 0.2, seed + 20))[:60]
        runs = (mhe.identify(y, u[:60], 8, method=m, unstable="reflect").simulate(u)[:, 0] for m in ("pls", "ls"))
        errors.append([np.sqrt(np.mean((run - exact)[60:] ** 2)) for run in runs])
    pls, ls = np.transpose(errors)
    assert (pls < ls).all() and pls.mean() < 0.6 * ls.mean()


def test_truncation_is_balanced_and_within_the_hankel_bound():
    y, u = coupled(500, sd=0.3)
    y, u = y * [10, 1], u * [1, 4]
    full = mhe.identify(y, u, 4, 12, 8)
    A, B, C = full.A, full.B * full.u_scale, full.C / full.y_scale[:, None]
    product = solve_discrete_lyapunov(A, B @ B.T) @ solve_discrete_lyapunov(A.T, C.T @ C)
    assert_allclose(full.hankel, np.sort(np.sqrt(np.linalg.eigvals(product).real))[::-1], rtol=1e-6)
    for states in (1, 2, 3, 5, 7):
        small = mhe.identify(y, u, 4, 12, states)
        reach = solve_discrete_lyapunov(small.A, small.B @ small.B.T)
        assert_allclose(solve_discrete_lyapunov(small.A.T, small.C.T @ small.C), reach, atol=1e-9)
        assert_allclose(reach, np.diag(np.diag(reach)), atol=1e-9)
        error = response(A, B, C) - response(small.A, small.B * full.u_scale, small.C / full.y_scale[:, None])
        assert full.hankel[states] <= np.linalg.norm(error, 2, axis=(1, 2)).max() <= 2 * full.hankel[states:].sum()


@settings(max_examples=3)
@given(st.lists(st.floats(-7, 7), min_size=4, max_size=4))
def test_units_do_not_change_the_model(exponents):
    y, u = coupled(300)
    of_y, of_u = np.split(10.0 ** np.array(exponents), 2)
    plain, scaled = mhe.identify(y, u, 4), mhe.identify((y + 5) * of_y, (u - 2) * of_u, 4)
    assert_allclose(scaled.simulate((u - 2) * of_u) / of_y - 5, plain.simulate(u), atol=1e-6)
    assert mhe.KF(scaled.model, **scaled.tuning).update((y[0] + 5) * of_y).ok


def test_the_covariances_are_those_of_the_plant():
    u = prbs(4000)[:, 0]
    y = lfilter([0, 1], [1, -0.9], 0.5 * u + noise(4000, 0.1)) + noise(4000, 0.3, 2)
    found = mhe.identify(y, u, 10, states=1)
    assert_allclose([(found.C @ found.Q @ found.C.T).item() ** 0.5, found.R.item() ** 0.5], [0.1, 0.3], rtol=0.1)


def test_an_estimator_starts_from_the_result(plant):
    found, y, u = plant
    y = y[:300].copy()
    y[100:110, 0] = np.nan
    history = mhe.MHE(found.model, horizon=5, **found.tuning).run(y, u[:300])
    assert history.ok.all() and 0.8 < history.nis.mean() / 2 < 1.2
    check = found.validate(y, u[:300], start=0)
    assert_allclose(y - check.one_step, history.innovation, atol=1e-5)


def test_the_likelihoods_gradient():
    y, u = coupled(60)
    model = Affine(A3, B3, C3, np.zeros((2, 2)), np.full(3, 0.01), np.zeros(2))
    pieces = Pieces(np.zeros((2, 3)), y.reshape(30, 2, 2), u.reshape(30, 2, 2), noise((30, 2), 1) > -1)
    cost = Likelihood(model, pieces, C3.T, np.array([1.0, 2.0]), np.array([0.5, 0.5]))
    theta = cost.start + noise(len(cost.start), 0.2)
    assert_allclose(cost(theta)[1], approx_fprime(theta, lambda values: cost(values)[0], 1e-7), atol=1e-4)


def test_spikes_are_removed_and_nothing_else():
    y, u = second_order()
    y[[100, 333, 600]] += [3, -4, 1e20]
    y[800:804] = 9999
    before = y.copy()
    found = mhe.identify(y, u)
    assert [row for _, row, _ in found.outliers] == [100, 333, 600, 800, 801, 802, 803]
    assert_second_order(found)
    assert (y == before).all()
    assert not mhe.identify(y[:500], u[:500], 2, outliers=None).outliers


def test_pulses_and_upsets_are_no_outliers():
    pulse = np.eye(300)[100]
    assert not mhe.identify(lfilter([0, 1], [1, -0.3], pulse) + noise(300, 0.01), pulse, 2).outliers
    y, u = second_order()
    assert not mhe.identify(y + lfilter([1], [1, -1.5, 0.7], 2 * np.eye(1000)[500]), u, 4).outliers


def test_gaps():
    y, u = second_order()
    y[noise(1000, 1, 5) > 1.3] = u[noise(1000, 1, 6) > 2] = y[400:500] = np.nan
    found = mhe.identify(y, u)
    assert_second_order(found)
    assert_allclose(found.R, [[0.01]], rtol=0.3)


def test_no_equation_crosses_from_one_experiment_to_the_next():
    y, u = second_order(600, sd=0)
    assert_second_order(mhe.identify([y[:200], y[400:]], [u[:200], u[400:]], outliers=None), 1e-7)
    found = mhe.identify([y[400:] + 2 * u[400:], y[:200] + 2 * u[:200]], [u[400:], u[:200]], feedthrough=True)
    assert_allclose([found.D.item(), found.gain.item()], [2, GAIN + 2], rtol=1e-6)
    assert_allclose(found.model.simulate(np.zeros(2), u[:20]).y, found.simulate(u[:20]))


def test_detrending():
    y, u = second_order()
    assert_second_order(mhe.identify(y + 0.02 * np.arange(1000), u, detrend="linear"))
    assert_second_order(mhe.identify([y[:500], y[500:] + 50], [u[:500], u[500:]], 10, detrend="experiment"))


def test_an_unstable_plant_is_kept_reflected_or_refused():
    y, u = under_feedback(1.05, 0.5, 0.8, rows=1500)
    with pytest.warns(mhe.EstimationWarning, match="unstable"):
        found = mhe.identify(y, u)
    assert not found.stable and abs(found.poles[0] - 1.05) < 0.02
    assert found.validate(y, u).rmse["one step"] < 0.08
    with pytest.raises(mhe.EstimationError, match="overflows"):
        found.simulate(np.ones(100_000))
    reflected = mhe.identify(y, u, unstable="reflect")
    assert_allclose([reflected.poles[0], reflected.gain.item()], [1 / found.poles[0], -found.gain.item()], rtol=0.02)
    with pytest.raises(mhe.InputError, match="unstable"):
        mhe.identify(y, u, 3, unstable="raise")


def test_a_stable_plant_whose_best_predictor_is_unstable():
    """Each reading holds a little of the next inputs, so that the readings foretell them."""
    u = lfilter([1], [1, -0.8], noise(802, 1))
    y = u[:-2] + 0.15 * u[1:-1] + 0.02 * u[2:] + lfilter([0.02], [1, -0.98], u[:-2]) + noise(800, 0.02, 2)
    found = mhe.identify(y[:600], u[:600], feedthrough=True)
    assert found.stable and found.validate(y, u[:-2], 600).fit["free run"] > 80


def test_a_controller_is_not_taken_for_feedthrough():
    target = lfilter([1], [1, -0.9], noise(600, 0.2, 3))
    y = lfilter([0, 1], [1, 0.5 * 0.8 - 0.9], 0.5 * 0.8 * target + noise(600, 0.2))
    assert mhe.identify(y, 0.8 * (target - y), 2).same_row == (("y_0", "u_0", "feedback"),)


def test_an_input_that_is_logged_on_every_other_row():
    u = prbs(400, hold=10)[:, 0]
    y = lfilter([0, 1, 0.5], [1, -1.5, 0.7], u) + noise(400, 0.1)
    u[1::2] = np.nan
    found = mhe.identify(y, u, 6)
    assert found.rows == (394,) and "u_0: 200" in found.notes[0]
    assert_allclose(found.gain, [[GAIN]], rtol=0.02)


@pytest.mark.parametrize("sd", [0, 0.05])
def test_a_tank_that_integrates(sd):
    u = prbs(1000)[:, 0]
    level = lfilter([0, 0.1], [1, -1], u)
    with pytest.warns(mhe.EstimationWarning, match="integrating"):
        found = mhe.identify(level + noise(1000, sd), u + 4)
    ramp = found.simulate(np.full(60, 5.0))[:, 0]
    assert_allclose(ramp[-1] - ramp[-21], 2, rtol=0.03)


def test_notes_on_weak_data():
    y, u = second_order(300)
    assert "move together" in mhe.identify(y, np.column_stack([u, 2 * u]), 4).notes[0]
    assert "under a fifth" in mhe.identify(noise(300, 1, 7), u, 2).notes[0]
    apart = np.where(np.arange(300)[:, None] // 150 == [0, 1], y[:, None], np.nan)
    assert "seldom read together" in mhe.identify(apart, u, 2).notes[0]
    with pytest.warns(mhe.EstimationWarning, match="Only 2 of the 6 states"):
        mhe.identify(*second_order(300, sd=0), order=6, states=6)


Y, U = second_order(100)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": Y[:8], "u": U[:8]}, "too little data"),
        ({"order": 60}, "too little data for y_0; order 60"),
        ({"y": np.where(np.arange(100) % 2, Y, np.nan)}, "too little data"),
        ({"u": {"F": U, "Q": 0 * U}}, "input Q is constant"),
        ({"y": np.ones(100)}, "output y_0 is constant"),
        ({"y": np.nan * Y}, "has no values"),
        ({"y": np.append(Y[1:], np.inf)}, "inf in row 99"),
        ({"u": U[1:]}, "expected 100 rows"),
        ({"u": None}, "at least one input"),
        ({"y": Y[None], "u": U[None]}, "transposed"),
        ({"y": {"a": Y}, "u": {"a": U}}, "more than once"),
        ({"y": [Y, Y], "u": [U]}, "2 experiments"),
        ({"y": [{"a": Y}, {"b": Y}], "u": [U, U]}, "expected the columns a"),
        ({"y": list(Y.reshape(5, 20)), "u": list(U.reshape(5, 20))}, "could hold rows"),
        ({"order": 0}, "order"),
        ({"order": 2, "components": 5}, "components.*from 1 to 4"),
        ({"components": [1, 2]}, "one an output"),
        ({"order": 2, "states": 3}, "states.*from 1 to 2"),
        ({"method": "ls", "components": 2}, "no latent vectors"),
        ({"method": "plss"}, "Did you mean 'pls'"),
        ({"detrend": True}, "detrend"),
        ({"unstable": "flip"}, "unstable"),
        ({"outliers": True}, "outliers"),
        ({"dt": 0}, "dt"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(mhe.InputError, match=message):
        mhe.identify(**{"y": Y, "u": U, **arguments})


# Later releases must go on reading this.
VERSION_1 = {
    "format": "mhe-linear-model", "version": 1, "A": [[0.5]], "B": [[2]], "C": [[1]], "D": [[0]], "x_offset": [0.5],
    "u_offset": [1], "y_offset": [10], "P0": [[1]], "Q": [[0.1]], "R": [[0.2]], "dt": 3, "inputs": ["F"],
    "outputs": ["T"], "method": "pls", "order": 1, "components": [2], "variance": {"T": [[60, 90], [40, 9]]},
    "hankel": [2.7], "u_scale": [1], "y_scale": [1], "outliers": [[0, 7, "T"]], "notes": [],
}  # fmt: skip


def test_the_model_file(plant, tmp_path):
    found, _, u = plant
    path = tmp_path / "model.json"
    found.save(path)
    again = load(path)
    assert (again.simulate(u) == found.simulate(u)).all() and (again.Q == found.Q).all()
    assert (again.model.outputs, again.dt, again.components) == (found.outputs, 2.0, found.components)
    path.write_text(json.dumps(VERSION_1))
    assert_allclose(load(path).model.simulate([0], [2, 2, 2]).y[:, 0], [10, 12.5, 13.75])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "upgrade"),
        ({"format": "other"}, "expected a model file"),
        ({"B": [[1, 2]]}, "B: expected"),
        ({"A": [["__import__('os')"]]}, "real numbers"),
        ({"R": [[0]]}, "variance of T"),
        ({"variance": {}}, "lacks"),
        ({"outliers": 3}, "damaged"),
    ],
)
def test_a_bad_model_file_is_refused(change, message, tmp_path):
    (tmp_path / "model.json").write_text(json.dumps(VERSION_1 | change))
    with pytest.raises(mhe.InputError, match=message):
        load(tmp_path / "model.json")


@pytest.mark.parametrize(
    ("file", "inputs", "outputs"),
    [
        ("daisy/glassfurnace.dat", [1, 2, 3], [4, 5, 6, 7, 8, 9]),
        ("daisy/dryer2.dat", [1, 2, 3], [4, 5, 6]),
        ("tclab/apm_steps_1s.txt", [1, 2], [3, 4]),
    ],
)
def test_measured_free_runs_are_as_good_as_arx_10(measured, file, inputs, outputs):
    data = np.loadtxt(measured(file), **{"delimiter": ",", "skiprows": 1} if "tclab" in file else {})
    split = 2 * len(data) // 3
    y, u = ((v - v[:split].mean(axis=0)) / v[:split].std(axis=0) for v in (data[:, outputs], data[:, inputs]))
    rows = np.arange(10, split)
    found = mhe.identify(y[:split], u[:split])
    ours, theirs = np.mean((found.simulate(u) - y)[split:] ** 2, axis=0), []
    for output in y.T:
        signals = np.column_stack([output, u])
        theta = np.linalg.lstsq(np.hstack([signals[rows - lag] for lag in range(1, 11)]), output[rows])[0]
        a, *b = theta.reshape(10, -1).T
        run = sum(lfilter([0, *taps], [1, *-a], column) for taps, column in zip(b, u.T, strict=True))
        theirs.append(np.mean((run - output)[split:] ** 2))
    fair = np.array(theirs) < 100  # least squares diverges on one output of the furnace
    assert found.stable and found.states <= 2 / 3 * 10 * len(outputs)
    assert np.sqrt(ours[fair].sum() / np.array(theirs)[fair].sum()) <= 1.05
