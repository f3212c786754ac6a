"""The C that is written for a model, and what is called back in its place."""

import ctypes
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mhe
from mhe._engine import compiler, model_code, toolchain
from mhe._engine.functions import Callables

needs_compiler = pytest.mark.skipif(compiler.command() is None, reason="there is no C compiler")

GRID = np.linspace(-1, 2, 9)
HOSTILE = ['*/ #error evil "\n/*', 'evil"; }', "evil\\", "evil\n#error", "evil??/\n{", "évil kg/s"]


def nested(x, names=("in", "out")):
    s = ca.SX.sym(HOSTILE[0])
    return ca.Function("evil", [s], [ca.sin(s)], [names[0]], [names[1]], {"never_inline": True})(x)


def root(method, x):
    z, p = ca.MX.sym("z"), ca.MX.sym("p")
    return ca.rootfinder("root", method, ca.Function("cubic", [z, p], [z**3 + z - p]))(0, x)


def decay(x):
    z = ca.MX.sym("z")
    return ca.integrator("decay", "cvodes", {"x": z, "ode": -z}, 0, 1)(x0=x)["xf"]


class Doubling(ca.Callback):
    def __init__(self):
        super().__init__()
        self.construct("doubling", {"enable_fd": True})

    def eval(self, arguments):
        return [2 * arguments[0]]


GENERATED = {
    "linear table": lambda x: ca.interpolant("evil", "linear", [GRID], GRID**2)(x[0]),
    "spline": lambda x: ca.interpolant("evil", "bspline", [GRID, GRID], np.outer(GRID, np.cos(GRID)).ravel())(x),
    "nested": lambda x: nested(x[0]) * nested(x[1]),
    "linear solve": lambda x: ca.solve(ca.diag(x) + 1, x, "qr"),
    "root": lambda x: root("fast_newton", x[0]),
}
CALLED_BACK = {
    "callback": lambda x, kept=Doubling(): kept(x[0]),  # noqa: B008 (CasADi does not keep it alive)
    "integrator": lambda x: decay(x[0]),
    "root": lambda x: root("newton", x[0]),
    "assertion": lambda x: x.attachAssert(x[0] > 0, "*/ evil /*"),
}


def with_slopes(expression):
    x = ca.MX.sym(HOSTILE[0], 2)
    value = expression(x)
    return ca.Function("f", [x], [ca.densify(ca.vertcat(value, ca.vec(ca.jacobian(value, x))))])


def as_the_engine_calls(function, x):
    """The result, and whether it came from C."""
    packed, out = np.array(x, dtype=float), np.zeros(function.nnz_out(0))
    callables = Callables([function], packed, out)
    work = np.full(callables.work + 8, 123.0)
    arg, res = (ctypes.byref(ctypes.c_void_p(array.ctypes.data)) for array in (packed, out))
    assert callables.pointers[0](arg, res, None, ctypes.c_void_p(work.ctypes.data), 0) == 0
    assert (work[callables.work :] == 123).all()
    return out, callables.compiled


def assert_right(function, *, compiled, x=(0.3, 0.8)):
    out, in_c = as_the_engine_calls(function, x)
    assert_allclose(out, function(x).full().ravel(), rtol=1e-9, atol=1e-12)
    assert in_c == compiled


@needs_compiler
@pytest.mark.parametrize("case", GENERATED)
def test_what_casadi_can_generate_is_compiled_and_safe_in_threads(case):
    function = with_slopes(GENERATED[case])
    assert "evil" not in model_code.source([function])
    assert_right(function, compiled=True)
    pointer, size = getattr(compiler.load_functions([function]), model_code.entry(function)), model_code.work(function)

    def always_right(x, expected):
        out, work = np.zeros(len(expected)), (ctypes.c_double * size)()
        arg, res = (ctypes.byref(ctypes.c_void_p(array.ctypes.data)) for array in (x, out))
        return all(pointer(arg, res, None, work, 0) == 0 and abs(out - expected).max() < 1e-9 for _ in range(500))

    points = np.array([[0.1, 0.9], [1.4, 0.2]])
    with ThreadPoolExecutor(2) as pool:
        assert all(pool.map(always_right, points, [function(x).full().ravel() for x in points]))


@needs_compiler
@pytest.mark.parametrize("case", CALLED_BACK)
def test_the_rest_is_called_back_quietly(case, empty_cache, capfd):
    assert_right(with_slopes(CALLED_BACK[case]), compiled=False)
    assert not compiler._broken
    assert capfd.readouterr() == ("", "")


@needs_compiler
@pytest.mark.parametrize("level", ["-O0", "-O2"])
def test_every_function_of_the_maths_library_links(level, monkeypatch):
    """Optimisers also call functions that the code does not name, such as sincos and exp2."""
    monkeypatch.setattr(compiler, "LEVELS", {level: np.inf})
    x = ca.SX.sym("x", 2)
    a, b = ca.vertsplit(x)
    of_one = "sqrt sin cos tan asin acos atan sinh cosh tanh asinh atanh exp expm1 log log1p log10 erf"
    of_one += " floor ceil fabs sign"
    of_two = "power atan2 hypot fmod remainder fmin fmax copysign"
    values = [getattr(ca, name)(a) for name in of_one.split()] + [getattr(ca, name)(b, a) for name in of_two.split()]
    values += [ca.acosh(1 + a), 2**a, 10**a, a ** (1 / 3), 2 ** ca.floor(5 * b)]
    assert_right(ca.Function("f", [x], [ca.vertcat(*values)]), compiled=True)


@needs_compiler
def test_an_external_function_is_called_back(tmp_path):
    x, generator = ca.SX.sym("x", 2), ca.CodeGenerator("outside")
    generator.add(ca.Function("outside", [x], [ca.sin(x)]))
    outside = ca.external("outside", str(toolchain.build(compiler.command(), generator.dump(), "-O0", tmp_path)))
    x = ca.MX.sym("x", 2)
    assert_right(ca.Function("f", [x], [outside(x)]), compiled=False)


@needs_compiler
def test_model_code_that_does_not_compile_is_called_back_with_a_warning(empty_cache, monkeypatch):
    monkeypatch.setattr(model_code, "source", lambda functions: "not C")
    with pytest.warns(mhe.EstimationWarning, match="model's code"):
        assert_right(with_slopes(ca.sin), compiled=False)
    assert not compiler._broken


@needs_compiler
@pytest.mark.parametrize("level", ["-O0", "-O1"])
def test_long_code_is_compiled_in_pieces(level, monkeypatch):
    monkeypatch.setattr(model_code, "LONGEST_WHOLE", 0)
    monkeypatch.setattr(model_code, "PIECE", 7)
    monkeypatch.setattr(compiler, "LEVELS", {level: np.inf})
    x, weights = ca.SX.sym("x", 2), np.random.default_rng(0).normal(size=(3, 2))
    layer = ca.Function("layer", [x], [weights.T @ ca.tanh(weights @ ca.fmax(x, 0.5))], {"never_inline": True})
    function = with_slopes(lambda x: layer(layer(x)) * GENERATED["linear table"](x))
    # Scalar code can hold calls from CasADi 3.7 on.
    with_calls = [] if ca.__version__.startswith("3.6") else [function.expand()]
    for each in (function, with_slopes(layer).expand(), *with_calls):
        assert "kept" in model_code.source([each])
        assert_right(each, compiled=True)


@needs_compiler
def test_compiled_tanh_is_right_to_rounding():
    sizes = np.r_[0, 1e-300, np.geomspace(1e-9, 800, 500), np.inf]
    points, x = np.r_[sizes, -sizes, np.nan], ca.MX.sym("x", 2 * len(sizes) + 1)
    function = ca.Function("f", [x], [ca.tanh(x)])
    out, in_c = as_the_engine_calls(function, points)
    assert in_c
    assert "quick_tanh" in model_code.source([function])
    assert_allclose(out, np.tanh(points), rtol=1e-15)


@pytest.mark.parametrize("name", HOSTILE)
def test_no_text_of_a_user_is_in_the_code(name):
    s = ca.MX.sym(name)
    for function in (
        ca.Function("f", [s], [nested(s, (name, name + "2"))]),
        ca.Function("f", [s], [2 * s], [name], [name + "2"]),
        ca.Function("f", [s], [s.monitor(name)]),
        ca.Function("f", [s], [s.attachAssert(s > 0, name)]),
    ):
        assert "vil" not in (model_code.source([function]) or "")


def test_names_never_reach_the_compiler():
    x = ca.SX.sym('*/ #error "\n')
    model = mhe.Model(x=[x], ode=[-0.123 * x], y={"*/ }": x})
    assert mhe.MHE(model, dt=1, x0=0, P0=1, Q=1, R=1).update(2)[x.name()] == pytest.approx(1)


@needs_compiler
def test_an_estimator_with_a_table_calls_nothing_back(monkeypatch):
    def estimator():
        x = ca.MX.sym(HOSTILE[0])
        model = mhe.Model(x=[x], ode=[-GENERATED["linear table"](x)], y=[x])
        return mhe.MHE(model, dt=0.1, x0=1, P0=1, Q=0.01, R=0.01, horizon=3)

    compiled, y = estimator(), [1.1, 0.9, 0.85, 0.8, 0.7]
    assert compiled._kernel.called_back == []
    monkeypatch.setenv("MHE_COMPILE", "0")
    assert_allclose(compiled.run(y).x, estimator().run(y).x, atol=1e-5)
