"""Models of do-mpc, acados and python-control, against each tool's own simulation."""

import math
import pickle
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mhe
from mhe import InputError, Model

DT = 0.1


def moves(rows, inputs):
    return np.random.default_rng(1).uniform(-1, 1, (rows, inputs))


# A model that holds NaN


def wrapped(expression, x, **options):
    """The expression of SX within a function of MX."""
    outer = ca.MX.sym("x")
    return outer, ca.Function("inner", [x], [expression], options)(outer)


def test_a_symbol_that_became_nan_is_refused_wherever_it_stands():
    x, v, z = (ca.SX.sym(name) for name in "xvz")
    stored = np.zeros(2)
    stored[1] = x
    plain = {"x": [x, v], "ode": [v, -x], "y": [x]}
    for changes, place in [
        ({"ode": [v, -math.exp(x) * v]}, "ode: expression 2 of 2"),
        ({"ode": stored}, "ode: expression 2 of 2"),
        ({"ode": [ca.if_else(v > float(x), 1, 0), x]}, "ode: expression 1 of 2"),
        ({"ode": [ca.if_else(v > 0, math.exp(x) + v, 0), x]}, "ode: expression 1 of 2"),
        ({"ode": None, "next": [v, math.sqrt(x)]}, "next: expression 2 of 2"),
        ({"y": [x + math.log(v)]}, "y: an expression"),
        ({"z": [z], "alg": [z - math.sin(x)]}, "ode, alg: expression 3 of 3"),
    ]:
        for make in (lambda **given: Model(**plain | given), Model(**plain).replace):
            with pytest.raises(InputError, match=f"{place} holds NaN.*math.exp.*float"):
                make(**changes)


@pytest.mark.parametrize("scalar_form", [True, False])
def test_nan_is_found_within_matrix_graphs(scalar_form):
    x = ca.SX.sym("x")
    outer, rate = wrapped(x * math.exp(x), x, never_inline=True)
    decay = ca.integrator("decay", "cvodes", {"x": x, "ode": -x}, 0, 1)
    other = outer if scalar_form else decay(x0=outer)["xf"]
    for spoilt in (rate, ca.dot(ca.DM([1, np.nan]), ca.vertcat(outer, outer))):
        with pytest.raises(InputError, match="holds NaN"):
            Model(x=outer, ode=spoilt + other, y=outer)


def test_nan_may_mark_where_a_model_is_not_valid():
    x = ca.SX.sym("x")
    model = Model(x=x, next=ca.if_else(x > 0, x / 2, np.nan), y=x)
    assert model.simulate(4, samples=3).x.ravel().tolist() == [4, 2, 1]


# do-mpc


@pytest.fixture
def do_mpc():
    return pytest.importorskip("do_mpc")


def do_mpc_plant(do_mpc, kind="SX", time="continuous"):
    model = do_mpc.model.Model(time, kind)
    level, pair = model.set_variable("_x", "level"), model.set_variable("_x", "pair", (2, 1))
    grid, flow = model.set_variable("_x", "grid", (2, 2)), model.set_variable("_z", "flow")
    weather, pump = model.set_variable("_tvp", "weather"), model.set_variable("_u", "pump", (2, 1))
    k, gain = model.set_variable("_p", "k"), model.set_variable("_p", "gain", (2, 1))
    model.set_rhs("grid", ca.DM([[-0.5, 0.2], [0.1, -0.3]]) @ grid + ca.DM([[1, 2], [3, 4]]) * level / 10)
    model.set_rhs("level", 0.3 * weather + pump[0] - k * flow, process_noise=True)
    model.set_rhs("pair", gain * ca.sin(pair) + pump * grid[1, 0])
    model.set_alg("valve", flow + flow**3 - level)
    model.set_expression("power", k * flow**2)
    model.set_meas("meter", flow + grid[0, 1])
    model.set_meas("both", 2 * pair, meas_noise=False)
    model.setup()
    return model


@pytest.mark.parametrize(("kind", "time"), [("SX", "continuous"), ("MX", "continuous"), ("SX", "discrete")])
def test_do_mpc_simulates_the_same(do_mpc, kind, time):
    theirs, u = do_mpc_plant(do_mpc, kind, time), moves(7, 3)
    model = Model.from_do_mpc(theirs, p0={"k": 0.7, "gain_0": -0.4, "gain_1": 0.6}, bounds={"level": (-9, 9)})
    assert model.states == ("level", "pair_0", "pair_1", "grid_0_0", "grid_1_0", "grid_0_1", "grid_1_1")
    assert (model.inputs, model.algebraics) == (("pump_0", "pump_1", "weather"), ("flow",))
    assert (model.parameters, model.outputs) == (("k", "gain_0", "gain_1"), ("meter", "both_0", "both_1"))
    assert model.bounds == {"level": (-9, 9)}
    simulator = do_mpc.simulator.Simulator(theirs)
    simulator.set_param(t_step=DT, **({"integration_tool": "idas"} if time == "continuous" else {}))
    p, tvp = simulator.get_p_template(), simulator.get_tvp_template()
    p["k"], p["gain"] = 0.7, [-0.4, 0.6]
    simulator.set_p_fun(lambda t: p)
    simulator.set_tvp_fun(lambda t: tvp)
    simulator.setup()
    simulator.x0 = x0 = np.linspace(0.2, 0.8, 7)
    ours = model.simulate(x0, u, dt=DT)
    for k, row in enumerate(u[:-1], 1):
        tvp["weather"] = row[2]
        y = simulator.make_step(row[:2, None]).ravel()
        assert_allclose(ours.x[k], simulator.x0.cat.full().ravel(), atol=1e-6)
        assert ours["grid_0_1"][k] == pytest.approx(float(simulator.x0["grid"][0, 1]), abs=1e-6)
        # In discrete time, do-mpc reads the new state beside the old algebraic variables.
        first = int(time == "discrete")
        assert_allclose(ours.y[k, first:], y[first:], atol=1e-6)
        assert_allclose(ours.z[k - first], simulator.z0.cat.full().ravel(), atol=1e-6)


@pytest.mark.parametrize("kind", ["SX", "MX"])
def test_outputs_are_chosen_by_name_or_stated_in_the_tool_s_symbols(do_mpc, kind):
    theirs = do_mpc_plant(do_mpc, kind)
    point = ([1, 2, 3, 4, 5, 6, 7], 0.5, [0, 0, 0], [8, 0, 0])
    named = Model.from_do_mpc(theirs, y=["power", "pair_1", "meter"])
    assert named.outputs == ("power", "pair_1", "meter")
    assert named.output(*point).elements() == [2, 3, 6.5]
    stated = Model.from_do_mpc(theirs, y={"FI": "flow", "sum": theirs.x["level"] + theirs.p["k"]})
    assert stated.outputs == ("FI", "sum")
    assert pickle.loads(pickle.dumps(stated)).output(*point).elements() == [0.5, 9]


def test_do_mpc_misuse_is_named(do_mpc):
    theirs, unfinished = do_mpc_plant(do_mpc), do_mpc.model.Model("continuous")
    x = unfinished.set_variable("_x", "x")
    for given, arguments, message in [
        (unfinished, {}, r"setup\(\)"),
        (do_mpc.simulator.Simulator(theirs), {}, r"Simulator; give its `\.model`"),
        (None, {}, "expected a do_mpc.model.Model"),
        (theirs, {"y": ["levl"]}, "Did you mean 'level'"),
        (theirs, {"y": ["level", "level"]}, "different names"),
        (theirs, {"y": {"stray": ca.SX.sym("stray")}}, "y: free symbols stray"),
        (theirs, {"p0": {"K": 1}}, "Did you mean 'k'"),
        (theirs, {"ode": []}, "ode: it comes from"),
    ]:
        with pytest.raises(InputError, match=message):
            Model.from_do_mpc(given, **arguments)
    unfinished.set_rhs("x", -x * math.exp(x))
    unfinished.setup()
    with pytest.raises(InputError, match=r"NaN.*math\.exp"):
        Model.from_do_mpc(unfinished)


# acados


def acados_plant(model, form, kind=ca.SX):
    """A cart with a pendulum, in one of the ways that acados takes."""
    angle, speed, spin, force, mass, drag = map(kind.sym, ("angle", "speed", "spin", "force", "mass", "drag"))
    model.name, model.x, model.u, model.p = form, ca.vertcat(angle, speed, spin), force, ca.vertcat(mass, drag)
    model.xdot = rates = kind.sym("xdot", 3)
    inertia = ca.blockcat([[1 + mass, ca.cos(angle)], [ca.cos(angle), 2]])
    push = ca.vertcat(force - drag * speed, -9.81 * ca.sin(angle))
    model.f_expl_expr = model.f_impl_expr = None
    if form == "explicit":
        model.f_expl_expr = ca.vertcat(spin, push)
    elif form == "coupled":
        model.f_impl_expr = ca.vertcat(inertia @ rates[1:] - push, spin - rates[0])
    else:
        model.z = friction = kind.sym("friction")
        first = rates[0] + (rates[0] ** 3 if form == "nonlinear" else 0) - spin
        grip = friction + friction**3 - speed
        model.f_impl_expr = ca.vertcat(grip, first, mass * rates[1] - push[0] + friction, push[1] - rates[2])
    return model


@pytest.mark.parametrize("form", ["explicit", "coupled", "algebraic", "nonlinear"])
def test_acados_simulates_the_same(form, tmp_path, monkeypatch):
    acados = pytest.importorskip("acados", reason="acados is not on the path; .ci/acados runs these tests")
    template = pytest.importorskip("acados.acados_template")
    monkeypatch.chdir(tmp_path)
    # With the renderer named, acados does not try to download one.
    monkeypatch.setenv("TERA_PATH", acados.TERA_PATH)
    monkeypatch.setenv("ACADOS_SOURCE_DIR", acados.DIR)
    monkeypatch.setenv("ACADOS_PYTHON_INTERFACE_PATH", acados.TEMPLATE_DIR)
    sim = template.AcadosSim()
    sim.model = acados_plant(template.AcadosModel(), form, ca.MX if form == "algebraic" else ca.SX)
    sim.parameter_values, options = np.array([1.5, 0.3]), sim.solver_options
    options.T, options.num_stages, options.num_steps, options.newton_iter = DT, 4, 20, 10
    options.integrator_type, options.output_z = ("ERK", False) if form == "explicit" else ("IRK", form != "coupled")
    model, u, x = Model.from_acados(sim), moves(8, 1), np.array([0.8, 0.1, -0.2])
    ours, solver = model.simulate(x, u, dt=DT), template.AcadosSimSolver(sim)
    for k in range(7):
        solver.set("x", x)
        solver.set("u", u[k])
        assert solver.solve() == 0
        x = solver.get("x")
        assert_allclose(ours.x[k + 1], x, atol=1e-6)
        if options.output_z:
            assert ours["friction"][k] == pytest.approx(solver.get("z")[0], abs=1e-6)
    assert dict(Model.from_acados(sim).p0) == {"mass": 1.5, "drag": 0.3}  # after acados has filled in what was unset


def stand_in(**fields):
    """The fields of an AcadosModel, for tests that need no simulation by acados."""
    return SimpleNamespace(**{"u": [], "z": [], "p": [], "t": [], "f_impl_expr": []} | fields)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize(
    ("form", "algebraics"),
    [("coupled", ()), ("algebraic", ("friction",)), ("nonlinear", ("friction", "angle_dot", "speed_dot", "spin_dot"))],
)
def test_an_implicit_model_keeps_its_names_and_its_equations(kind, form, algebraics):
    theirs = acados_plant(stand_in(), form, kind)
    guess = {"z0": [0.5]} if algebraics else {}
    model = Model.from_acados(theirs, p0=[1.5, 0.3], y={"tip": ca.sin(theirs.x[0])}, **guess)
    assert (model.states, model.inputs) == (("angle", "speed", "spin"), ("force",))
    assert (model.parameters, model.algebraics, model.outputs) == (("mass", "drag"), algebraics, ("tip",))
    x, u, p = [0.8, 0.1, -0.2], [0.4], [1.5, 0.3]
    z = model.simulate(x, [u], dt=DT).z[0]
    own = [theirs.xdot, theirs.x, theirs.z if algebraics else kind(0, 1), theirs.u, theirs.p]
    residual = ca.Function("f", own, [theirs.f_impl_expr])(model.dynamics(x, z, u, p)[0], x, z[:1], u, p)
    assert_allclose(residual.full(), 0, atol=1e-10)


def test_the_equations_are_those_that_acados_would_use():
    x, rate, k, far = (ca.SX.sym(name) for name in ("x", "rate", "k", "far"))
    theirs = stand_in(x=x, xdot=rate, p=k, p_global=far, f_expl_expr=k * x, f_impl_expr=rate - far, disc_dyn_expr=x / 2)
    for integrator, expected in {"ERK": 12, "IRK": 5, "GNSF": 5, "DISCRETE": 2}.items():
        options = SimpleNamespace(integrator_type=integrator)
        problem = SimpleNamespace(model=theirs, solver_options=options, parameter_values=[3], p_global_values=[5])
        model = Model.from_acados(problem)
        assert float(model.dynamics(4, [], [], list(model.p0.values()))[0]) == expected
        assert model.discrete == (integrator == "DISCRETE")
    assert dict(Model.from_acados(problem, p0={"far": 6}).p0) == {"k": 3, "far": 6}
    assert not Model.from_acados(theirs).discrete
    assert Model.from_acados(theirs, dt=2).discrete


def test_acados_misuse_is_named():
    x, rate, z = (ca.SX.sym(name) for name in ("x", "rate", "z"))
    for given, message in [
        (3, "expected an AcadosModel"),
        (stand_in(x=x), "expected a CasADi expression in f_expl_expr"),
        (stand_in(x=x, z=z, f_expl_expr=z), "f_impl_expr, as it has algebraic"),
        (stand_in(x=x, f_impl_expr=rate - x), "xdot: expected 1 symbols"),
        (stand_in(x=x, z=z, xdot=rate, f_impl_expr=rate - z), "expected 2 expressions"),
        (stand_in(x=x, z=z, xdot=rate, f_impl_expr=ca.vertcat(rate - z, x - 1)), "index-1"),
        (stand_in(x=x, xdot=rate, f_impl_expr=rate - math.exp(x)), r"f_impl_expr: .*NaN.*math\.exp"),
    ]:
        with pytest.raises(InputError, match=message):
            Model.from_acados(given)


# python-control


@pytest.fixture
def control():
    return pytest.importorskip("control")


def assert_same_response(control, system, model, params=None):
    """python-control interpolates its inputs, so it takes each interval on its own."""
    x, u = np.linspace(0.3, 0.9, system.nstates), 2 * moves(9, system.ninputs)
    ours = model.simulate(x, u, dt=DT)
    tight = {} if system.dt else {"solve_ivp_kwargs": {"rtol": 1e-9, "atol": 1e-11}}
    for k, row in enumerate(u):
        times, held = DT * np.array([k, k + 1]), np.column_stack([row, row])
        response = control.input_output_response(system, times, held, x, params=params, squeeze=False, **tight)
        assert_allclose(ours.x[k], x, atol=1e-6)
        assert_allclose(ours.y[k], response.outputs[:, 0], atol=1e-6)
        x = response.states[:, 1]


@pytest.mark.parametrize("dt", [0, DT, True])
def test_a_linear_system_responds_the_same(control, dt):
    names = {"states": ["a", "b"], "inputs": ["f", "g"], "outputs": "h"}
    system = control.ss([[-0.5, 0.4], [-0.3, 0.1]], [[1, 0], [2, 3]], [[1, -1]], [[0, 0.5]], dt, **names)
    model = Model.from_control(system)
    assert (model.states, model.inputs, model.outputs) == (("a", "b"), ("f", "g"), ("h",))
    assert (model.discrete, model.dt) == (bool(dt), DT if dt is DT else None)
    assert_same_response(control, system, model)


def test_a_transfer_function_responds_the_same(control):
    system = control.tf([2, 1], [1, 3, 2], inputs="valve", outputs="level")
    model, times = Model.from_control(system), DT * np.arange(20)
    assert (model.inputs, model.outputs) == (("valve",), ("level",))
    step = control.step_response(system, times).outputs
    assert_allclose(model.simulate([0, 0], np.ones(20), dt=DT).y[:, 0], step, atol=1e-8)


def vehicle(control, **options):
    def update(t, x, u, params):
        steer = np.arctan2(params.get("offset", 0.5) * np.tan(np.clip(u[0], -0.6, 0.6)), params["base"])
        rate = params["mixing"] @ np.tanh(x) - np.maximum(x, 0.5) * np.linalg.norm(x) / 4
        rate[0] += np.cos(x[1] + steer) if params["moving"] else 0
        if u[1] > 0.2:
            rate[1] -= min(u[1], 1) * abs(x[0]) ** 1.5
        return rate

    params = {"base": 3, "mixing": np.array([[-1, 0.2], [0.5, -2]]), "moving": True, "label": "car"}
    names = {"states": ["east", "north"], "inputs": ["wheel", "brake"], "outputs": ["range", "load"], "name": "car"}
    return control.nlsys(
        update, lambda t, x, u, _: [np.hypot(3, x[0]), u[1] * x[1] % 0.7], params=params, **names, **options
    )


@pytest.mark.parametrize("dt", [0, DT])
def test_a_nonlinear_system_responds_the_same_at_other_parameters(control, dt):
    system = vehicle(control, dt=dt)
    model = Model.from_control(system, p0={"base": 2, "offset": 0.9, "mixing_0_1": -0.7})
    assert model.parameters == ("base", "mixing_0_0", "mixing_1_0", "mixing_0_1", "mixing_1_1", "offset")
    changed = {"base": 2, "offset": 0.9, "mixing": np.array([[-1, -0.7], [0.5, -2]])}
    assert_same_response(control, system, model, changed)
    assert dict(Model.from_control(system, p=["offset"]).p0) == {"offset": 0.5}


def test_an_interconnected_system_responds_the_same(control):
    lag = control.tf(1, [0.5, 1], inputs="demand", outputs="wheel", name="lag")
    law = control.nlsys(
        None,
        lambda t, x, u, params: params["gain"] * np.sin(u[0] - u[1]),
        params={"gain": 2},
        inputs=["target", "range"],
        outputs="demand",
        name="law",
    )
    ends = {"inputs": ["target", "brake"], "outputs": ["load", "demand"]}
    system = control.interconnect([law, vehicle(control), lag], params={"base": 2.5}, **ends)
    model = Model.from_control(system)
    assert model.states == ("car_east", "car_north", "lag_x[0]")
    assert [model.p0[name] for name in ("base", "law_gain", "car_offset")] == [2.5, 2, 0.5]
    assert_same_response(control, system, model)


def test_a_parameter_of_a_traced_system_is_estimated(control, uncompiled):
    def update(t, x, u, params):
        return u - (params["k"] * np.sqrt(x) if x[0] > 0 else 0)

    system, times = control.nlsys(update, params={"k": 0.8}, states=["level"], inputs=1), 0.5 * np.arange(20)
    y = control.input_output_response(system, times, 1, 3, params={"k": 1.1}, solve_ivp_kwargs={"rtol": 1e-8}).outputs
    tuning = {"x0": 3, "P0": 0.1, "Q": 1e-6, "R": 1e-4, "estimate": {"k": mhe.Unknown(sd=0.5)}}
    found = mhe.MHE(Model.from_control(system), dt=0.5, horizon=4, **tuning).run(y, np.ones(20))
    assert found["k"][-1] == pytest.approx(1.1, abs=0.005)


def stored(t, x, u, params):
    rate = np.zeros(1)
    rate[0] = -x[0]
    return rate


def endless(t, x, u, params):
    while x[0] > 1:
        x = x / 2
    return x


@pytest.mark.parametrize(
    ("update", "message"),
    [
        (lambda t, x, u, params: [math.exp(x[0])], r"updfcn.*math\.exp\(x\[0\]\).*plain number.*`np\.exp`"),
        (lambda t, x, u, params: [1 if float(x[0]) > 0 else 0], "plain number"),
        (stored, r"`rate\[0\] = -x\[0\]`.*array of floats"),
        (lambda t, x, u, params: x * math.sqrt(params["a"]) * params["b"], r"with p=\['b'\]"),
        (lambda t, x, u, params: x * np.nan, "holds NaN"),
        (lambda t, x, u, params: x * np.random.default_rng().normal(), "differs from what it gives for numbers"),
        (lambda t, x, u, params: x if isinstance(x[0], float) else -x, "differs from what it gives for numbers"),
        (lambda t, x, u, params: x * params.get("c", 1) + params.get("c", 2), "'c' has two values"),
        (lambda t, x, u, params: [x[0], x[0]], "expected 1 values from updfcn"),
        (lambda t, x, u, params: x * params["absent"], "KeyError: 'absent'"),
        (lambda t, x, u, params: [sum(1 for k in range(9) if x[0] > k)], "over 256 ways"),
        (endless, "a loop depends"),
    ],
)
def test_what_cannot_be_traced_is_refused_with_its_cause(control, update, message):
    with pytest.raises(InputError, match=message):
        Model.from_control(control.nlsys(update, states=1, inputs=0, params={"a": 2.0, "b": 3.0}))


def test_python_control_misuse_is_named(control):
    through = control.nlsys(lambda t, x, u, _: -x, lambda t, x, u, _: x + np.sin(u), states=1, inputs="w", outputs="w")
    for given, arguments, message in [
        ("G", {}, "expected a system of python-control"),
        (control.frd([1, 2], [1, 2]), {}, "state-space form"),
        (control.tf([1, 0], [1]), {}, "state-space form"),
        (control.ss([], [], [], 2, dt=0), {}, "no states"),
        (control.ss(-1, 1, 1, 0, dt=None), {}, "timebase"),
        (control.ss(-1, 1, 1, 0, dt=2), {"dt": 1}, "has the period 2"),
        (control.nlsys(lambda t, x, u, _: -x), {}, "give it `states`"),
        (control.interconnect([through], inplist=["w"], outlist=["w"]), {}, "algebraic loop"),
        (vehicle(control), {"p": ["bas"]}, "Did you mean 'base'"),
        (vehicle(control), {"p": {"base": 2}}, "values go in p0"),
    ]:
        with pytest.raises(InputError, match=message):
            Model.from_control(given, **arguments)
