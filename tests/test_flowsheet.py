"""Nonlinear balances and flowsheets, against SciPy's optimiser, hand calculations and simulation."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import mhe

NAN = np.nan
TRUE = np.array([100, 40, 60, 0.42, 0.9, 0.1])
SD = np.array([2, 1, 1, 0.01, 0.01, 0.005])
READINGS = TRUE + SD * [1, -0.5, 1.2, -1, 0.3, 0.8]


def separator(x):
    return [x[0] - x[1] - x[2], x[0] * x[3] - x[1] * x[4] - x[2] * x[5]]


def function(balances, n, kind=ca.SX):
    x = kind.sym("x", n)
    return ca.Function("g", [x], [ca.vertcat(*balances(x))])


def by_scipy(y, upper=np.inf, loss="linear"):
    """The separator in terms of its outlets, which leaves no constraint."""

    def full(t):
        return np.array([t[0] + t[1], t[0], t[1], (t[0] * t[2] + t[1] * t[3]) / (t[0] + t[1]), t[2], t[3]])

    seen, bounds = ~np.isnan(y), (-np.inf, [np.inf, np.inf, upper, np.inf])
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "3-point", "x_scale": SD[[1, 2, 4, 5]]}
    fit = optimize.least_squares(
        lambda t: ((full(t) - y) / SD)[seen], [40, 60, 0.8, 0.1], bounds=bounds, loss=loss, **tight
    )
    slope = optimize.approx_fprime(fit.x, full)
    return full(fit.x), np.sqrt(np.diag(slope @ np.linalg.inv(fit.jac.T @ fit.jac) @ slope.T)), 2 * fit.cost


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize("unmeasured", [[], [1], [1, 2]])
@pytest.mark.parametrize("unit", [1, np.array([1e-7, 1e5, 1, 1e6, 1e-3, 1e9])])
def test_component_balance(kind, unmeasured, unit):
    y = READINGS.copy()
    y[unmeasured] = NAN
    g = function(lambda x: separator(x / unit), 6, kind)
    result = mhe.reconcile(g, y * unit, sd=SD * unit, guess=np.ones(6) * unit)
    x, sd, chi2 = by_scipy(y)
    assert_allclose(result.x / unit, x, rtol=1e-7)
    assert_allclose(result.sd / unit, sd, rtol=1e-4)
    assert (result.global_test.statistic, result.global_test.dof) == (
        pytest.approx(chi2, abs=1e-8),
        2 - len(unmeasured),
    )


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_bounds_and_losses(kind):
    g = function(separator, 6, kind)
    assert_allclose(mhe.reconcile(g, READINGS, SD, bounds={4: (0, 0.88)}).x, by_scipy(READINGS, 0.88)[0], rtol=1e-7)
    y = READINGS + 20 * SD * np.eye(6)[0]
    assert_allclose(mhe.reconcile(g, y, SD, loss=mhe.Huber(1)).x, by_scipy(y, loss="huber")[0], rtol=1e-6)


@pytest.mark.parametrize("extra", [lambda x, g: 2 * g[1] + g[0], lambda x, g: g[1] / x[0], lambda x, g: g[0] * x[3]])
@pytest.mark.parametrize("upper", [np.inf, 0.88])
def test_dependent_nonlinear_balances(extra, upper):
    g = function(lambda x: [*separator(x), extra(x, separator(x))], 6)
    result = mhe.reconcile(g, READINGS, SD, bounds={4: (None, upper)})
    assert_allclose(result.x, by_scipy(READINGS, upper)[0], rtol=1e-7)
    assert result.global_test.dof == 2


def test_unobservable_values_do_not_echo_the_guess():
    result = mhe.reconcile(function(separator, 6), [100, 40, NAN, 0.42, NAN, NAN], SD, guess=np.ones(6))
    assert_allclose(result.x, [100, 40, 60, 0.42, NAN, NAN])
    # Nothing flows in the second outlet, so its composition could be anything.
    idle = mhe.reconcile(function(separator, 6), [0.3, 0.1 + 0.2, NAN, 0.4, 0.4, NAN], SD, guess=np.ones(6))
    assert idle.unobservable == ["x_5"]


def test_hard_starts():
    # The nearest point of a circle from far outside, where successive linearisation diverges.
    circle = function(lambda x: [x[0] ** 2 + x[1] ** 2 - 1], 2)
    assert_allclose(mhe.reconcile(circle, [30, 40], sd=1).x, [0.6, 0.8])
    assert mhe.reconcile(circle, [0.6, NAN], sd=1, guess={1: -3})[1] == pytest.approx(-0.8)
    product = function(lambda x: [x[0] - x[1] * x[2]], 3)
    assert_allclose(mhe.reconcile(product, [6, NAN, NAN], sd=1, guess=[0, 0, 0]).x, [6, NAN, NAN])
    logarithm = function(lambda x: [x[0] - ca.log(x[1])], 2)
    assert mhe.reconcile(logarithm, [-5, NAN], sd=1, guess=[0, 50])[1] == pytest.approx(np.exp(-5))
    x = mhe.reconcile(logarithm, [-1, -0.1], sd=1, guess=[0, 1]).x
    assert (x[0] + 1) / x[1] + x[1] + 0.1 == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize(
    ("balances", "y", "message"),
    [
        (separator, [1, NAN, 1, 1, 1, 1], "starting value for each unmeasured variable: x_1"),
        (lambda x: [x[0] * x[1] - 1, x[0] * x[1] - 2], [1, 1], "contradict"),
        (lambda x: [x[0] - x[1], x[0] ** 2 + 1], [1, 1], "balance 1.*contradict"),
        (lambda x: [x[0] - 1, x[1], x[0] - 2], [1, 1], "all of balance 0, balance 2"),
        (lambda x: [ca.sqrt(x[0]) - x[1]], [-1, 1], "balance 0 or a derivative is NaN"),
    ],
)
def test_bad_functions(balances, y, message, capfd):
    with pytest.raises(mhe.InputError, match=message):
        mhe.reconcile(function(balances, len(y)), y, sd=1)
    assert capfd.readouterr() == ("", "")


def test_a_large_bias_in_nonlinear_balances_is_named_alone():
    units = {"pipe": ("feed", "warm"), "column": ("warm", ["top", "bottom"]), "cooler": ("top", "product")}
    sheet = mhe.Flowsheet(units, components=["A"])
    true = dict(zip(sheet.names, [100, 0.42, 100, 0.42, 40, 0.9, 60, 0.1, 40, 0.9], strict=True))
    sd = {name: 0.002 * value for name, value in true.items()}
    for name, bias in ("warm", 60), ("feed.A", 0.3), ("product", -25):
        result = mhe.reconcile(sheet, true | {name: true[name] + bias}, sd)
        assert [(s.names, s.sizes) for s in result.suspects] == [((name,), pytest.approx([bias]))]
        assert_allclose(result.cleaned.x, list(true.values()))


@pytest.mark.parametrize("bias", [30, 1e4])
def test_a_wild_reading_does_not_drag_the_search_or_a_redescending_loss(bias):
    result = mhe.reconcile(function(separator, 6), TRUE + bias * np.eye(6)[1], SD, loss="tukey")
    assert_allclose(result.x, TRUE, rtol=1e-7)
    assert result.gross_errors == [1]


def test_heat_exchanger_with_a_heat_loss():
    sheet = mhe.Flowsheet(
        {
            "hot side": {"in": "oil", "out": "cooled", "heat_out": ["duty", "lost"]},
            "cold side": {"in": "water", "out": "warmed", "heat_in": "duty"},
        },
        {
            "oil": {"cp": 2, "sd": 0.1, "T": {"sd": 1}},
            "cooled": {"cp": 2, "T": {"sd": 1}},
            "water": {"cp": 4, "T": {"sd": 1}},
            "warmed": {"cp": 4, "T": {"sd": 1}},
            "duty": {},
            "lost": {"value": 200, "sd": 50},
        },
    )
    result = mhe.reconcile(sheet, {"oil": 10, "oil.T": 150, "cooled.T": 80, "water.T": 20, "warmed.T": 50})
    assert_allclose([result["duty"], result["water"], result["lost"]], [1200, 10, 200])
    assert result.sd[sheet.names.index("duty")] == pytest.approx(np.sqrt(14**2 + 2 * 20**2 + 50**2))
    assert sheet.meters == ("oil", "oil.T", "cooled.T", "water.T", "warmed.T")


def test_splitter_loss_and_relative_accuracy():
    units = {"dryer": {"in": "a", "out": "b", "loss": 0.1}, "tee": {"in": "b", "out": ["c", "d"], "split": True}}
    sheet = mhe.Flowsheet(
        units, {"a": {"percent": 3, "sd": 4}, "b": {}, "c": {"value": 30}, "d": {}}, components=["salt"]
    )
    result = mhe.reconcile(sheet, {"a": 100, "c.salt": 0.2, "d.salt": 0.22}, sd={"c.salt": 0.01, "d.salt": 0.01})
    assert_allclose(result.x, [100, 0.21, 90, 0.21, 30, 0.21, 60, 0.21])
    assert result.sd[0] == pytest.approx(5)


def test_many_nonlinear_balances():
    units = {f"mixer {k}": ([f"main{k}", f"side{k}"], f"main{k + 1}") for k in range(60)}
    sheet = mhe.Flowsheet(units, components=["A"])
    true = {f"side{k}": 1.0 for k in range(60)} | {f"side{k}.A": 0.9 for k in range(60)}
    true |= {f"main{k}": 10.0 + k for k in range(61)} | {f"main{k}.A": (1 + 0.9 * k) / (10 + k) for k in range(61)}
    x = np.array([true[name] for name in sheet.names])
    y = np.random.default_rng(0).normal(x, 0.01 * x)
    y[5::7] = NAN
    result = mhe.reconcile(sheet, y, sd=0.01 * x)
    assert result.global_test.dof == 120 - np.isnan(y).sum()
    assert result.global_test.p_value > 0.01
    assert np.abs((result.x - x) / result.sd).max() < 4


PIPE = {"pipe": ("a", "b")}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"units": {"pipe": ("a", "bb")}, "streams": ["a", "b"]}, "unit pipe: unknown name 'bb'"),
        ({"units": PIPE, "streams": ["a", "b", "c"]}, "c enters and leaves no unit"),
        ({"units": {**PIPE, "other": ("a", "c")}}, "a enters both pipe and other"),
        ({"units": {"tank": {"in": "a"}}}, "no stream leaves it"),
        ({"units": {"tank": {"in": "a", "out": "b", "los": 0.1}}}, "Did you mean 'loss'"),
        ({"units": {"tank": ("a", "a")}}, "a is named twice"),
        ({"units": {}}, "at least one unit"),
        ({"units": PIPE, "streams": {"a": {"sd": 0}, "b": {}}}, "stream a: sd: expected a number above 0"),
        ({"units": PIPE, "streams": {"a": {"T": {"sd": 1}}, "b": {}}}, "stream a: T is in no balance"),
        ({"units": PIPE, "equations": {"e": {"z": 1}}}, "equation e: unknown name 'z'"),
        ({"units": PIPE, "correlations": [("a", "b", 1.5)]}, "among a, b"),
        ({"units": PIPE, "streams": {"a": {"value": 1}, "b": {"value": 2}}}, "all of pipe, a = 1, b = 2"),
        ({"units": PIPE, "streams": {"a": {"value": 1, "sd": 1}, "c": {}}}, "unknown name 'b'"),
    ],
)
def test_bad_flowsheets(arguments, message):
    with pytest.raises(mhe.InputError, match=message):
        mhe.reconcile(mhe.Flowsheet(**arguments), {})
