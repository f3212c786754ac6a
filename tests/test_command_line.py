"""Configurations, logs matched to models, `mhe estimate` and `mhe demo`."""

import csv
import json
import re
import shlex
import signal
from pathlib import Path

import casadi as ca
import numpy as np
import plain_mhe
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from truth import WALK_MEANS

import mhe
from mhe.cli import main
from mhe.files import replay as replaying
from mhe.files.config import Config
from mhe.files.config_code import METHODS, PARTS
from mhe.files.replay import Replay
from mhe.models.plants import tclab

EXAMPLES = Path(__file__).parents[1] / "examples"
MODELS = """
import casadi as ca
import mhe
from walk_constants import GAIN

def build(name="x"):
    x, u, d = (ca.SX.sym(name) for name in (name, "u", "d"))
    return mhe.Model(x=[x], u=[u], p=[d], p0=[0], ode=[GAIN * u + d], y={"y": x})

def limits(model):
    return [model.x <= 2]

def broken():
    return 1 / 0
"""
WALK = """
model = "models.py:build"
dt = 1  # a comment

[states]
"*" = { x0 = 0, sd0 = 1, noise = 1 }

[outputs]
y = { sd = 1 }
"""
LOG = "time,u,y\n0,0,2\n1,0,4\n2,0,3\n3,0,5\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """A user's folder, with a scalar random walk in a file called models.py that imports its neighbour."""
    files = {"models.py": MODELS, "walk_constants.py": "GAIN = 1", "walk.toml": WALK, "log.csv": LOG}
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def estimate(capsys, undrawn_charts):
    """Run the command. Return its status, messages and columns."""

    def run(options="", log=LOG):
        Path("log.csv").write_text(log)
        status = main(["estimate", "walk.toml", "log.csv", *shlex.split(options)])
        return status, capsys.readouterr().err, columns("out/log") if Path("out/log").exists() else None

    return run


def columns(folder):
    with open(f"{folder}/estimates.csv", encoding="utf-8") as stream:
        titled = zip(*csv.reader(stream), strict=True)
    return {title: cells if title in ("status", "stamp") else np.array(cells, float) for title, *cells in titled}


def replayed(changes=None, log=LOG):
    Path("log.csv").write_text(log)
    config = Config.load("walk.toml", changes)
    data = config.read_log("log.csv")
    replay = Replay(config.estimator(data), data)
    return replay, replay.record(list(replay))


def test_estimate_gives_the_kalman_filters_answer_and_keeps_names_as_text(estimate):
    status, said, table = estimate("""--set 'model_options.name="=<b>$x"' --set estimator.horizon=1""")
    assert (status, said, list(table)) == (0, "", ["time", "'=<b>$x", "'=<b>$x_sd", "status", "y", "y_sd", "trusted"])
    assert_allclose(table["'=<b>$x"], WALK_MEANS)
    assert_allclose(table["'=<b>$x_sd"] ** 2, [1 / 2, 3 / 5, 8 / 13, 21 / 34])
    page = Path("out/log/report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;" in page
    assert "<b>" not in page


@pytest.mark.parametrize("method", sorted(METHODS.keys() - {"msumv", "rpe"}))
def test_every_method_is_reachable(method):
    sampling = {"estimator.samples": 4000, "estimator.seed": 1} if method in ("enkf", "particle") else {}
    _, history = replayed({"estimator.method": method.upper(), **sampling})
    assert_allclose(history["x"], WALK_MEANS, atol=0.15 if sampling else 1e-8)


@pytest.mark.parametrize("options", [{"method": "msumv", "unknown": ["d"]}, {"method": "rpe"}], ids=str)
def test_the_methods_for_unknown_inputs_and_gains_find_a_ramp(estimate, options):
    sets = " ".join(f"--set 'estimator.{key}={json.dumps(value)}'" for key, value in options.items())
    sets += " --set parameters.d.sd0=5" * (options["method"] == "rpe")
    status, _, table = estimate(sets, "time,u,y\n" + "".join(f"{k},0,{2 * k}\n" for k in range(40)))
    assert (status, table["d"][-1]) == pytest.approx((0, 2), abs=0.1)


@pytest.mark.parametrize("key", ["solver", "arrival", "discretization", "loss"])
def test_every_part_is_reachable_by_name(key):
    for name, maker in PARTS[key].items():
        assert type(Config.load("walk.toml", {f"estimator.{key}": name}).options[key]) is type(maker())


def test_options_become_the_librarys_arguments():
    changes = {
        "estimator.solver": {"name": "sqp", "max_iterations": 3},
        "estimator.loss": "cauchy",
        "outputs.y": {"sd": 2, "loss": {"name": "huber", "k": 3}, "bias": {"sd0": 4, "drift": 0.5}},
        "inputs.u.disturbance": {"sd0": 5, "min": -1},
        "parameters.d": {"value": ["y", "u"], "sd0": 6, "max": 7},
        "states.x": {"x0": "y", "min": 0},
    }
    config = Config.load("walk.toml", changes)
    assert config.options == {"solver": mhe.SQP(max_iterations=3), "loss": {"y": mhe.Huber(3)}}
    system = config.estimator(config.read_log("log.csv")).system
    assert system.names == ("x", "d", "y_bias", "u_disturbance")
    assert (system.mean.tolist(), system.R.tolist()) == ([2, 1, 0, 0], [[4]])
    assert (np.diag(system.P0).tolist(), np.diag(system.Q).tolist()) == ([1, 36, 16, 25], [1, 0, 0.25, 0])
    assert (system.lower.tolist(), system.upper[1]) == ([0, -np.inf, -np.inf, -1], 7)


def test_samples_and_seed_reach_a_sampling_arrival_cost():
    options = {"horizon": 1, "arrival": "enkf", "samples": 50}
    first, again, other = (replayed({"estimator": options | {"seed": seed}})[1].x[-1, 0] for seed in (3, 3, 4))
    assert first == again != other


def test_a_dae_with_a_bound_on_its_algebraic_variable(estimate):
    Path("models.py").write_text(
        "import casadi as ca, mhe\nx, z = ca.SX.sym('x'), ca.SX.sym('z')\n"
        "build = mhe.Model(x=[x], z=[z], ode=[0], alg=[z**2 - x**2], y={'y': -z})"
    )
    status, _, table = estimate("--set 'algebraics.z={guess=-1, max=0}' --set states.x.x0=2", "y\n2\n5\n")
    assert status == 0
    assert_allclose([table["x"], table["z"]], [[2, 3.8], [-2, -3.8]], atol=1e-5)


def test_an_identified_model_comes_from_its_file():
    u = np.random.default_rng(0).standard_normal((200, 1))
    found = mhe.identify(mhe.Model.linear(0.5, 2).simulate(0, u, R=1e-6, seed=0).y, u, order=1, states=1, dt=3)
    found.save("found.json")
    config = Config.load("walk.toml", {"model": "found.json", "dt": None, "outputs": {"*": {"sd": 1}}})
    assert (config.dt, config.model.outputs) == (3, found.model.outputs)


def test_known_parameters_constant_inputs_matrices_and_constraints():
    _, history = replayed({"parameters.d": 4, "inputs.u": 6}, "y\n2\n14\n")
    assert_allclose(history["x"], [1, 64 / 5])
    _, history = replayed({"states.*.noise": None, "covariances.Q": [[4]]})
    assert history["x"][-1] == pytest.approx(1742 / 373)
    _, history = replayed({"estimator.constraints": "models.py:limits"})
    assert_allclose(history["x"], [1, 2, 2, 2], atol=1e-6)


BAD = [
    ("--set estimator.horizn=3", "Did you mean 'horizon'"),
    ("--set state.x.x0=3", "Did you mean 'states'"),
    ("--set states.x.sdo=3", "Did you mean 'sd0'"),
    ("--set states.X.x0=3", "Did you mean 'x'"),
    ("--set log.timzone=UTC", "Did you mean 'timezone'"),
    ("--set estimator.solver=rtti", "Did you mean 'rti'"),
    ("--set estimator.solver.name=sqp --set estimator.solver.tolerence=1", "Did you mean 'tolerance'"),
    ("--set model=tclabb", "Did you mean 'tclab'"),
    ("--set model=models.py:biuld", "Did you mean 'build'"),
    ("--set model=models.py:broken", "models.py, line 14: ZeroDivisionError"),
    ("--set model=other.py:build", "there is no file"),
    ("--set version=2", "reads version 1"),
    ("--set dt=", "needs the sample period"),
    ("--set outputs.y.sd=-1", "outputs.y.sd: expected a number above 0"),
    ("--set outputs.y.sd=", "no sd"),
    ("--set states.x.min=2 --set states.x.max=1", "lower bound 2 is above"),
    ("--set parameters.d.drift=1", "drift needs sd0"),
    ("--set covariances.R=[[1]]", "keep one"),
    ("--set estimator.method=ekf --set outputs.y.loss=huber", "no robust losses"),
    ("--set columns.y=9", "no column 9"),
    ("--set nonsense", "KEY=VALUE"),
    ("--dates soon", "day-first"),
    ("-o walk.toml", "cannot be made a folder"),
]


@pytest.mark.parametrize(("options", "message"), BAD, ids=[options for options, _ in BAD])
def test_bad_input_gets_one_line_and_writes_nothing(estimate, options, message):
    status, said, table = estimate(options)
    assert (status, said.count("\n"), table) == (1, 1, None)
    assert message in said


@pytest.mark.parametrize(
    ("log", "message"),
    [
        ("time,u\n0,0\n", "Say where y is"),
        ("time,u,y\n0,,1\n", "this input has no value"),
        ("time,u,y\n0,0,Bad\n", "no reading of y"),
        ("time,u,y\n45355.5,0,1\n45355.50001,0,1\n", "--dates serial"),
    ],
)
def test_a_log_that_does_not_fit_the_model(log, message):
    with pytest.raises(mhe.InputError, match=message):
        replayed(log=log)


def test_the_time_t_is_not_taken_for_a_temperature_T():
    x = "import casadi, mhe\nT = casadi.SX.sym('T')\nbuild = mhe.Model(x=[T], next=[T], y={'T': T})"
    Path("hot.py").write_text(x)
    changes = {"model": "hot.py", "outputs": {"T": {"sd": 1}}}
    with pytest.raises(mhe.InputError, match="seems to hold the time"):
        replayed(changes, "t,temperature\n0,2\n1,4\n")
    with pytest.raises(mhe.InputError, match=r"row 3.*whole periods"):
        replayed(changes, "t,T\n0,2\n1.5,4\n")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_configuration_as_windows_saves_it(encoding):
    Path("walk.toml").write_bytes(WALK.replace("\n", "\r\n").replace("dt ", "dt\xa0").encode(encoding))
    assert_allclose(replayed()[1]["x"], WALK_MEANS)


def test_a_changed_configuration_keeps_its_comments_and_finds_its_model_from_a_new_place():
    path = Config.load("walk.toml").changed({("outputs", "y", "sd"): np.float64(3)}).save("tuned/deep/walk.toml")
    assert "# a comment" in path.read_text()
    assert Config.load(path).covariances["R"].tolist() == [[9]]


def test_a_gap_in_an_input_is_held_and_reported():
    replay, _ = replayed(log="time,u,y\n0,,2\n1,7,4\n2,Bad,3\n3,,5\n4,8,5\n")
    assert replay.log.u[:, 0].tolist() == [7, 7, 7, 7, 8]
    assert "held at its last value over 3 missing rows (first: row 2; longest gap: 2 rows)" in replay.log.notes[-1]


def test_stamps_in_another_unit_than_the_models_are_pointed_out():
    log = "time,u,y\n" + "".join(f"2024-01-31 10:0{k},0,{y}\n" for k, y in enumerate([2, 4, 3, 5]))
    assert "--time-unit min" in replayed(log=log)[0].log.notes[-1]
    replay, history = replayed({"log.time_unit": "min"}, log)
    assert not replay.log.notes
    assert_allclose(history["x"], WALK_MEANS)


SAMPLED = {"outputs.y.sample_time": "taken"}


def test_a_late_reading_goes_to_its_sample_time_and_counts_once():
    replay, history = replayed(SAMPLED, "time,u,y,taken\n0,0,2,0\n1,0,,\n2,0,4,1\n3,0,4,1\n4,0,3,2\n5,0,5,3\n")
    assert history["x"][[0, 1, 2, 3, 4, 5]] == pytest.approx([1, 1, 14 / 5, 14 / 5, 38 / 13, 143 / 34])
    assert_array_equal(replay.log.in_hindsight()[0][:, 0], [2, 4, 3, 5, np.nan, np.nan])


def test_a_sample_between_rows():
    replay, history = replayed(SAMPLED, "time,u,y,taken\n0,1,2,0\n1,3,,\n2,0,4,0.25\n")
    y, u, t = replay.log.in_hindsight()
    assert (t.tolist(), u[:, 0].tolist()) == ([0, 0.25, 1, 2], [1, 1, 3, 0])
    on_time = Config.load("walk.toml", {"estimator.method": "kf"}).estimator().run(y, u, t)
    assert_allclose(history.x[-1], on_time.x[-1])
    with pytest.raises(mhe.InputError, match="row 2, column 'y': its sample time in 'taken' lies after"):
        replayed(SAMPLED, "time,u,y,taken\n0,0,2,1\n")


def test_a_reading_older_than_the_window_is_counted_and_reported(estimate):
    log = "time,u,y,taken\n0,0,2,0\n1,0,4,1\n2,0,,\n3,0,100,0.5\n"
    status, said, table = estimate("--set outputs.y.sample_time=taken --set estimator.horizon=1", log)
    assert (status, table["x"][-1]) == pytest.approx((0, 14 / 5))
    assert "1 late reading could not be used (first: row 5: it was older than the window)" in said


def test_failed_steps_are_flagged_or_stop_the_run(estimate):
    Path("models.py").write_text(MODELS.replace("GAIN * u", "ca.sqrt(u)"))
    log = LOG.replace("1,0,4", "1,-1,4")
    status, said, table = estimate(log=log)
    assert (status, [cell[:6] for cell in table["status"]]) == (0, ["ok", "ok", "failed", "ok; un"])
    assert said.count("failed") == 1
    status, said, table = estimate("--set estimator.on_failure=raise", log)
    assert (status, len(table["x"])) == (1, 2)
    assert "Stopped after 2 of 4 rows" in said


def test_ctrl_c_keeps_the_rows_done(estimate, monkeypatch):
    update, handler = mhe.MHE.update, signal.getsignal(signal.SIGINT)

    def interrupted(self, *arguments):
        if self.t == 2:
            signal.raise_signal(signal.SIGINT)
        return update(self, *arguments)

    monkeypatch.setattr(mhe.MHE, "update", interrupted)
    status, _, table = estimate()
    assert status == 130
    assert_allclose(table["x"], WALK_MEANS[:3])
    assert "Interrupted after 3 of 4 rows" in Path("out/log/report.html").read_text(encoding="utf-8")
    assert signal.getsignal(signal.SIGINT) is handler


def test_a_long_log_keeps_a_bounded_summary(monkeypatch):
    monkeypatch.setattr(replaying, "MOST_DRAWN", 16)
    monkeypatch.setattr(replaying, "RECENT_ROWS", 25)
    whole, history = replayed(log="time,u,y\n" + "".join(f"{k},0,{k % 7}\n" for k in range(200)))
    replay = Replay(Config.load("walk.toml").estimator(), whole.log)
    steps = iter(replay)
    for _ in range(20):
        replay.record([next(steps) for _ in range(10)])
    assert_array_equal(replay.recent().x, history.x[-25:])
    t, mean, sd = replay.trace("y", output=True)
    assert len(t) <= 16 and (mean.min(), mean.max()) == (history.x.min(), history.x.max())
    assert_allclose(sd, history.sd("x")[t.astype(int)])
    assert_allclose(replay.innovation, history.innovation, atol=1e-6)


def test_the_reactor_example_finds_the_fouling_and_the_spikes(capsys):
    assert main(["estimate", str(EXAMPLES / "reactor/reactor.toml"), str(EXAMPLES / "reactor/simulated.csv")]) == 0
    table = columns("out/simulated")
    assert table["UA"][-1] == pytest.approx(4.8e4, abs=3 * table["UA_sd"][-1])
    assert [k for k, status in enumerate(table["status"]) if "rejected" in status] == [70, 155, 230]
    assert table["stamp"][10] == "14.05.2024 08:01:00"
    page = Path("out/simulated/report.html").read_text(encoding="utf-8")
    assert {"T (K)", "cA (mol/L)", "Tc (K)", "UA", "T (sd)"} <= set(re.findall("<h3>(.*?)</h3>", page))
    assert "10 late readings went in" in page


def lab(path):
    config = Config.load(EXAMPLES / ("tclab-by-position.toml" if path.name.startswith("apm") else "tclab.toml"))
    return config, config.read_log(path)


def lab_run(path):
    config, log = lab(path)
    return log, config.estimator(log), config.estimator(log).run(log.y, log.u, log.t)


def classical_estimator(config, log, solver):
    """The configured MHE, with the joint objective over states and parameters."""
    return config.estimator(log, solver=solver, objective="joint", recover=False)


@pytest.mark.parametrize("name", ["simulated", "apm_steps_1s.txt", "dowling_sine.csv"])
def test_the_lab_agrees_with_a_plain_ipopt_estimator(measured, name):
    config, log = lab(EXAMPLES / "tclab-simulated.csv" if name == "simulated" else measured(f"tclab/{name}"))
    stretch = log.y[:90], log.u[:90], log.t[:90]
    expected = plain_mhe.estimates(*stretch)
    # In standard deviations. One iteration a sample lags by up to 0.34 of one while the parameters still move fast.
    for solver, tolerance in (("sqp", 1e-3), ("rti", 0.5)):
        history = classical_estimator(config, log, solver).run(*stretch)
        sd = np.sqrt(np.diagonal(history.cov, 0, 1, 2))
        assert_allclose((history.mean - expected) / sd, 0, atol=tolerance, err_msg=solver)


@pytest.mark.parametrize(
    ("name", "one_step", "forecast"), [("apm_steps_1s.txt", 0.120, 0.99), ("dowling_sine.csv", 0.130, 1.08)]
)
def test_prediction_errors_on_the_measured_lab_are_no_larger_than_recorded(measured, name, one_step, forecast):
    """The figures are this package's own RMS errors, in K. They guard against a regression, and are no reference."""
    log, estimator, history = lab_run(measured(f"tclab/{name}"))
    assert np.sqrt(np.mean(history.innovation**2)) < 1.1 * one_step
    # Forecast 60 rows from each estimate of the second half, by the midpoint rule.
    starts = np.arange(len(log) // 2, len(log) - 60)
    rates, x = estimator.model.dynamics.map(len(starts)), ca.DM(history.x[starts].T)
    p = np.vstack([history.mean[starts, 4:].T, np.full(len(starts), estimator.model.p0["Ta"])])
    for k in range(60):
        u, h = log.u[starts + k].T, ca.DM(np.tile(np.diff(log.t)[starts + k], (4, 1)))
        x += h * rates(x + h / 2 * rates(x, [], u, p)[0], [], u, p)[0]
    assert np.sqrt(np.mean((x.full()[2:].T - log.y[starts + 60]) ** 2)) < 1.1 * forecast


@pytest.mark.parametrize(("name", "rows"), [("apm_mhe_matlab_3s.txt", 200), ("dowling_step.csv", 901)])
def test_the_other_lab_logs_run_as_they_are(measured, name, rows):
    assert lab_run(measured(f"tclab/{name}"))[2].ok.tolist() == [True] * rows


def test_the_report_names_a_parameter_that_the_log_cannot_identify(estimate):
    Path("walk.toml").write_text((EXAMPLES / "tclab.toml").read_text())
    run = tclab.build().simulate([23] * 4, [[100 * (k // 30 % 2), 0] for k in range(120)], dt=1, R=0.02, seed=0)
    log = "Q1,Q2,T1,T2\n" + "".join(",".join(map(str, row)) + "\n" for row in np.hstack([run.u, run.y]))
    assert "Not identifiable over the whole run: alpha2." in estimate(log=log)[1]


def test_the_lab_conserves_heat():
    model = tclab.build()
    rates = model.dynamics([60, 23, 50, 23], [], [40, 0], list(model.p0.values()))[0].full().ravel()
    lost = 1e-3 * (10 * 37 + 0.9 * 5.67e-8 * (333.15**4 - 296.15**4))
    assert_allclose([2 * rates[:2].sum(), 2 * rates[1], rates[2]], [0.4 - lost, lost / 5, 0.5])


def test_the_default_demo_shows_the_ekf_negative_and_mhe_not():
    assert main(["demo", "--quick"]) == 0
    metrics = json.loads(Path("out/batch-reactor/metrics.json").read_text())
    assert metrics["EKF"]["violations"] > 50
    assert metrics["MHE"]["violations"] == 0
    assert 10 * metrics["MHE"]["rmse"] < metrics["EKF"]["rmse"]
    assert metrics["MHE"]["step_ms"] > 0


def test_help_lists_and_usage_errors(capsys):
    assert [main(arguments) for arguments in ([], ["--version"], ["demo", "--list"])] == [0, 0, 0]
    shown = capsys.readouterr().out
    assert all(word in shown for word in ("estimate", mhe.__version__, "batch-reactor", "pressure gauge"))
    assert [main(arguments) for arguments in (["estimate"], ["demo", "batch-reacter"])] == [2, 1]
    assert "Did you mean 'batch-reactor'" in capsys.readouterr().err
