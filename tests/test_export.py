"""`mhe.export`, against known answers and against NumPy. targets/ builds exports as users do, outside this suite."""

import re
from functools import partial

import casadi as ca
import numpy as np
import pytest
from exported import FAILED, OK, REFUSED, Exported, awkwardly_named, distance, failing_cases, stated_cases, with_gaps
from numpy.testing import assert_allclose, assert_array_equal
from truth import WALK_MEANS

import mhe
from mhe._engine import compiler
from mhe.cli import main
from mhe.models.plants import cstr

pytestmark = pytest.mark.skipif(not compiler.command(), reason="an export is made from the compiled engine")
NOISE = {"x0": [0], "P0": 1, "Q": 1, "R": 1}
TANK = {"dt": 0.05, "x0": [0.7, 320], "P0": mhe.sd(0.2, 5), "Q": mhe.sd(0.002, 0.1), "R": mhe.sd(0.5)}


def walk(kind=mhe.MHE, **options):
    return kind(mhe.Model.linear([[1]], [[1]], [[1]]), dt=1, **NOISE | options)


def on_numpy(build, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("MHE_COMPILE", "0")
        return build()


def test_the_random_walk_and_misuse(tmp_path):
    it = Exported(walk(mhe.KF), tmp_path)
    got = it.run([[2], [4], [3], [5]], np.zeros((4, 1)))
    assert_allclose(got.mean[:, 0], WALK_MEANS)
    assert_allclose(got.cov[:, 0, 0], [1 / 2, 3 / 5, 8 / 13, 21 / 34])
    it.init()
    assert it.update([2]).status == OK
    assert (it.predict([np.nan]), it.predict(None), "input" in it.explain()) == (REFUSED, REFUSED, True)
    assert (it.update([np.inf]).status, it.update(None).status, "reading" in it.explain()) == (REFUSED, REFUSED, True)
    assert it.predict([0]) == OK
    # A copy goes its own way, from a missing reading on; to the original, that sample gets no call at all.
    original, it.state = it.state, it.state.copy()
    got = it.run([[np.nan], [3]], np.zeros((2, 1)))
    assert_allclose([got.mean[:, 0], got.cov[:, 0, 0]], [[1, 17 / 7], [3 / 2, 5 / 7]])
    it.state[:], it.state = 0, original
    it.predict([0])
    assert_allclose(it.update([3]).mean, 17 / 7)
    it.state[:] = 0
    assert (it.update([3]).status, it.predict([0]), "initialised" in it.explain()) == (REFUSED, REFUSED, True)


def test_an_export_goes_on_from_a_running_estimator_and_leaves_it_as_it_was(tmp_path):
    estimator = walk(horizon=1, solver="rti")
    estimator.run([2, 4, 3], np.zeros(3))
    it = Exported(estimator, tmp_path)
    assert it.update([3]).status == REFUSED
    it.predict([0]), estimator.predict([0])
    assert_allclose([it.update([5]).mean[0], estimator.update(5).x[0], estimator.t], [143 / 34, 143 / 34, 3])


def test_the_tank_with_an_unknown_a_bound_gaps_and_a_spike(tmp_path, monkeypatch):
    model, u = cstr.build(), np.repeat([[300.0], [302], [298]], 12, axis=0)
    y = with_gaps(model.simulate(cstr.COLD_STATE, u, dt=0.05, R=0.25, seed=0).y)
    y[30] = 335
    options = {"estimate": {"UA": mhe.Unknown(1e4, drift=10)}, "bounds": {"cA": (0, 0.85)}, "loss": "huber"}
    build = partial(mhe.MHE, model, solver="rti", horizon=5, **TANK, **options)
    got, expected = Exported(build(), tmp_path).run(y, u), on_numpy(build, monkeypatch).run(y, u)
    assert distance(got, expected).max() < 1e-3
    assert got.at_bound[:, 0].any() and got.rejected[30, 0]
    assert_array_equal(got.at_bound[:, 0], ["cA" in outcome.at_bound for outcome in expected.outcomes])


@pytest.mark.filterwarnings("ignore::mhe.EstimationWarning")
def test_failures_are_flagged_and_pass(tmp_path):
    build, y, u = failing_cases()["sqp"]
    got, expected = Exported(build(), tmp_path).run(y, u), build().run(y, u)
    assert distance(got, expected).max() < 1e-3
    assert_array_equal(got.status, np.where(expected.ok, OK, FAILED))
    assert_array_equal(got.trusted, expected.trusted)
    assert_allclose(got.z[expected.ok], expected.z[expected.ok], atol=1e-6)
    assert got.status[[11, 17, 58]].all() and not got.status[[14, 21, 62]].any()
    assert "NaN" in got.text[11] and "standard deviations" in got.text[58]


@pytest.mark.filterwarnings("ignore::mhe.EstimationWarning")
def test_time_an_angle_and_ramps_after_a_retune_and_a_reset(tmp_path):
    build, y, u = stated_cases()["rti, retuned and reset"]
    it, estimator = Exported(build(), tmp_path), build()
    for reading, now, following in zip(y, u, u[1:], strict=False):
        got, expected = it.update(reading), estimator.update(reading)
        assert_allclose(got.mean, expected.mean, atol=1e-6)
        assert (it.predict(now, [np.nan, 1]), got.status) == (REFUSED, OK if expected.ok else FAILED)
        it.predict(now, following), estimator.predict(now, end=following)
    assert got.mean[0] > 4 * np.pi


def test_a_diffusion_and_a_noise_give_their_exact_covariances(tmp_path):
    """For dx = (u + w − x) dt + dβ, unit time adds (1 − e⁻²)/2 of β's intensity and (1 − e⁻¹)² of w's variance."""
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    noise = NOISE | {"Q": mhe.Diffusion(3), "estimate": {"u": mhe.Noise(2)}}
    estimator = mhe.KF(
        mhe.Model(x=x, u=u, ode=u - x, y=x), dt=1, **noise | {"P0": 0, "discretization": mhe.Collocation(steps=8)}
    )
    estimator.predict(0, dt=1e-12)  # its Q must not linger
    got = Exported(estimator, tmp_path).run([[np.nan]] * 3, np.zeros((3, 1)))
    added = 3 * (1 - np.e**-2) / 2 + 4 * (1 - 1 / np.e) ** 2
    assert_allclose(got.cov[1:, 0, 0], [added, added * (1 + np.e**-2)], rtol=1e-5)


def test_names_reach_c_only_as_identifiers_and_escaped_text(tmp_path):
    files = {path.name: path.read_text("ascii") for path in mhe.export(awkwardly_named(), tmp_path, "filter").files}
    assert not re.search(r"a\*/|%n|\?\?/|/\* sum", "".join(files.values()))
    assert len(set(re.findall(r"FILTER_[XU]_\w+", files["filter.h"]))) == 6
    assert r'"\316\270\040b\042\051\073\040\045n' in files["filter_example.c"]


class Own(mhe.MHE):
    pass


class Halving(ca.Callback):
    def eval(self, arguments):
        return [arguments[0] / 2]


def with_a_callback():
    x, halving = ca.MX.sym("x"), Halving()
    halving.construct("halving", {"enable_fd": True})
    estimator = mhe.EKF(mhe.Model(x=x, next=halving(x), y=x), **NOISE)
    estimator.halving = halving  # CasADi does not keep it alive
    return estimator


def after_a_limit():
    estimator = walk()
    estimator.update(mhe.Below(1))
    return estimator


@pytest.mark.parametrize(
    ("build", "options", "named"),
    [
        (partial(walk, mhe.UKF), {}, "UKF"),
        (partial(walk, mhe.FIE), {}, "FIE"),
        (partial(walk, Own), {}, "Own"),
        (partial(walk, solver="ipopt"), {}, "IPOPT"),
        (partial(walk, solver="advanced-step"), {}, "AdvancedStep"),
        (partial(walk, solver=mhe.SQP(time_budget=1)), {}, "time_budget"),
        (partial(walk, arrival="ukf"), {}, "UKFArrival"),
        (partial(walk, estimate={"y_0": mhe.Bias(1, drift=1, loss="l1")}), {}, "loss on y_0_bias"),
        (partial(mhe.EKF, cstr.build(), **TANK | {"Q": mhe.Diffusion(1)}), {}, "Diffusion"),
        (after_a_limit, {}, "Below"),
        (walk, {"y": [mhe.Below(1)], "u": [[0]]}, "y"),
        (with_a_callback, {}, "callback"),
        (walk, {"name": "../up"}, "name"),
        (walk, {"name": "math"}, "math.h"),
        (walk, {"u": [[0]]}, "u needs y"),
        (walk, {"y": [[1, 2]], "u": [[0]]}, "y"),
    ],
)
def test_what_cannot_be_exported_is_refused_by_name(build, options, named, tmp_path):
    with pytest.raises(mhe.InputError, match=named):
        mhe.export(build(), tmp_path / "c", **options)
    assert not list(tmp_path.iterdir())


def test_numpy_has_nothing_to_export(tmp_path, uncompiled):
    with pytest.raises(mhe.InputError, match="MHE_COMPILE"):
        mhe.export(walk(), tmp_path)


def test_the_command_replaces_only_its_own_files(tmp_path, capsys):
    (tmp_path / "walk.py").write_text("import mhe\nbuild = lambda: mhe.Model.linear([[1]], [[1]], [[1]])")
    config = 'model = "walk.py:build"\ndt = 1\nstates."*" = {x0 = 0, sd0 = 1, noise = 1}\noutputs."*" = {sd = 1}'
    (tmp_path / "my walk.toml").write_text(config)
    command = ["export", str(tmp_path / "my walk.toml"), "-o", str(tmp_path / "c")]
    assert main(command) == main([*command, "--set", "estimator.horizon=3"]) == 0
    assert "horizon 3" in (tmp_path / "c" / "my_walk.h").read_text()
    assert "IPOPT" in capsys.readouterr().err
    (tmp_path / "c" / "CMakeLists.txt").write_text("mine")
    assert main(command) == 1
    assert "CMakeLists.txt" in capsys.readouterr().err
    assert (tmp_path / "c" / "CMakeLists.txt").read_text() == "mine"
