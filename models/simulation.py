"""Seeded simulation, on integrators that share nothing with the estimators' discretisation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import casadi as ca
import numpy as np

from mhe._base import checks
from mhe._base.checks import Array
from mhe._base.errors import EstimationError, InputError, unknown_name
from mhe._base.noise import covariance, root
from mhe.models import gaps, switches

# A switch is made a slope this wide, as a share of its level's scale, where the state has to slide along it.
SLIDING_WIDTH = 1e-7


class Plant(Protocol):
    """What a simulation needs of a `Model`, which lies above this module because it simulates itself."""

    states: tuple[str, ...]
    algebraics: tuple[str, ...]
    inputs: tuple[str, ...]
    parameters: tuple[str, ...]
    outputs: tuple[str, ...]
    discrete: bool
    dynamics: ca.Function
    output: ca.Function
    z0: Array

    @property
    def p0(self) -> Mapping[str, float]: ...

    def limits(self, names: Sequence[str]) -> tuple[Array, Array]: ...

    def period(self, dt: float | None) -> float: ...


Simulated = TypeVar("Simulated", bound=Plant)


@dataclass(frozen=True)
class Simulation(Generic[Simulated]):
    """Simulated data, a row a sample: times `t`, true `x` and `z`, inputs `u`, parameters `p`, noisy readings `y`."""

    model: Simulated
    t: Array
    x: Array
    z: Array
    u: Array
    p: dict[str, Array]
    y: Array

    def __getitem__(self, name: str) -> Array:
        """The true values of a state, algebraic variable, input or parameter."""
        model = self.model
        for names, values in ((model.states, self.x), (model.algebraics, self.z), (model.inputs, self.u)):
            if name in names:
                return values[:, names.index(name)]
        if name not in self.p:
            raise unknown_name("simulation", name, model.states + model.algebraics + model.inputs + model.parameters)
        return self.p[name]


def whole_periods(argument: str, span: float, period: float) -> int:
    """How many steps of a discrete-time model `span` is. A quarter of a period is allowed for clock jitter."""
    count = round(span / period)
    if count < 1 or abs(span / period - count) > 0.25:
        raise InputError(f"{argument}: a discrete-time model moves in whole periods of {period:g}, got {span:g}")
    return count


def simulate(
    model: Simulated, x0: Any, u: Any, *, dt: Any, samples: Any, t: Any, p: Any, Q: Any, R: Any, seed: Any, clip: bool
) -> Simulation[Simulated]:
    """See `Model.simulate`."""
    state = checks.vector("x0", x0, model.states)
    if u is None and model.inputs:
        raise InputError(f"u: the model has the inputs {', '.join(model.inputs)}, got none")
    inputs = None if u is None else checks.series("u", u, model.inputs)
    if samples is None and inputs is None and t is None:
        raise InputError("samples: give the number of samples, or u or t with a row for each")
    rows = checks.whole("samples", len(inputs if inputs is not None else t) if samples is None else samples, minimum=1)
    inputs = np.zeros((rows, 0)) if inputs is None else inputs
    if len(inputs) != rows:
        raise InputError(f"u: expected {rows} rows, one a sample, got {len(inputs)}")
    process, sensor = root(covariance("Q", Q, model.states)), root(covariance("R", R, model.outputs))
    period = 1.0 if dt is None and t is not None and not model.discrete and not process.any() else model.period(dt)
    clock = period * np.arange(rows, dtype=float) if t is None else checks.times("t", t, rows)
    for span in np.unique(np.diff(clock)).tolist() if model.discrete else ():
        gaps.check_gap("t", span, period, discrete=True)
        whole_periods("t", span, period)
    values = _parameter_rows(model, p, rows)
    rng = np.random.default_rng(seed)
    lower, upper = model.limits(model.states)
    settle, advance = _consistent(model), _stepper(model, period, state)
    x, z, y = (np.empty((rows, len(names))) for names in (model.states, model.algebraics, model.outputs))
    guess = model.z0
    for k in range(rows):
        try:
            guess = settle(state, guess, inputs[k], values[k])
            x[k], z[k] = state, guess
            y[k] = model.output(state, guess, inputs[k], values[k]).full().ravel()
            y[k] += sensor @ rng.standard_normal(len(sensor))
            if k + 1 < rows:
                gap = clock[k + 1] - clock[k]
                for i, span in enumerate(gaps.pieces(gap, period) if process.any() else [gap]):
                    rng.standard_normal(len(sensor) * (i > 0))  # as an empty row draws, so that a seed gives one path
                    state, guess = advance(state, guess, inputs[k], values[k], span)
                    state = state + np.sqrt(span / period) * (process @ rng.standard_normal(len(process)))
                    state = np.clip(state, lower, upper) if clip else state
        except RuntimeError as error:
            reason = str(error).strip().splitlines()[-1]
            raise EstimationError(f"the simulation failed at t = {clock[k]:g}: {reason}") from error
        if not (np.isfinite(state).all() and np.isfinite(y[k]).all()):
            raise EstimationError(f"the simulation failed at t = {clock[k]:g}: the model gave NaN or infinity")
    return Simulation(model, clock, x, z, inputs, dict(zip(model.parameters, values.T, strict=True)), y)


def _parameter_rows(model: Plant, p: Any, rows: int) -> Array:
    if p is not None and not isinstance(p, Mapping):
        p = dict(zip(model.parameters, checks.vector("p", p, model.parameters), strict=True))
    values = np.empty((rows, len(model.parameters)))
    for i, given in enumerate(checks.by_name("p", {**model.p0, **(p or {})}, model.parameters)):
        column = checks.numbers("p", given)
        if column.shape not in ((), (rows,)) or not np.isfinite(column).all():
            raise InputError(f"p: expected one finite number or {rows} for {model.parameters[i]}, got {given!r:.80}")
        values[:, i] = column
    return values


def _symbols(model: Plant) -> list[Any]:
    return model.dynamics.sx_in() if model.dynamics.is_a("SXFunction") else model.dynamics.mx_in()


def _consistent(model: Plant) -> Callable[..., Array]:
    """(x, guess, u, p) → the z that solves the algebraic equations."""
    if not model.algebraics:
        return lambda x, z, u, p: z
    x, z, u, p = _symbols(model)
    equations = ca.Function("alg", [z, x, u, p], [model.dynamics(x, z, u, p)[1]])
    solver = ca.rootfinder("settle", "newton", equations, {"abstol": 1e-13, "abstolStep": 1e-11, "max_iter": 200})
    return lambda x, z, u, p: solver(z, x, u, p).full().ravel()


def _stepper(model: Plant, period: float, x0: Array) -> Callable[..., tuple[Array, Array]]:
    """(x, z, u, p, span) → x and a guess of z one interval later."""
    if model.discrete:
        settle = _consistent(model)

        def iterate(x: Array, z: Array, u: Array, p: Array, span: float) -> tuple[Array, Array]:
            for _ in range(whole_periods("t", span, period)):
                z = settle(x, z, u, p)
                x = model.dynamics(x, z, u, p)[0].full().ravel()
            return x, z

        return iterate
    integrators = [_integrator(model, x0, _symbols(model), model.dynamics)]

    def integrate(x: Array, z: Array, u: Array, p: Array, span: float) -> tuple[Array, Array]:
        try:
            end = integrators[-1](x0=x, z0=z, p=np.concatenate([u, p, [span]]))
        except RuntimeError:
            typical = np.maximum(np.abs(x), np.abs(x0))
            if len(integrators) > 1 or not (
                found := switches.find(model.dynamics, [x, z, u, p], typical + (typical == 0))
            ):
                raise
            integrators.append(_integrator(model, x0, found.levels.sx_in(), _sloped(found)))
            return integrate(x, z, u, p, span)
        return end["xf"].full().ravel(), end["zf"].full().ravel()

    return integrate


def _sloped(found: switches.Switches) -> Callable[..., Any]:
    """SUNDIALS chatters where both sides lead to a switch, as in dry friction. A steep slope has the same limit."""
    return lambda *point: found.dynamics(*point, (1 + ca.tanh(found.levels(*point) / SLIDING_WIDTH)) / 2)


def _integrator(model: Plant, x0: Array, symbols: list[Any], dynamics: Callable[..., Any]) -> ca.Function:
    x, z, u, p = symbols
    length = type(x).sym("length")
    rate, alg = dynamics(x, z, u, p)
    problem = {"x": x, "z": z, "p": ca.vertcat(u, p, length), "ode": length * rate, "alg": alg}
    tight = 1e-9 if model.algebraics else 1e-11
    options = {
        "reltol": tight,
        "abstol": 0.01 * tight * min(1.0, np.abs(x0).max() or 1.0),
        "max_num_steps": 100_000,
        "linear_solver": "csparse",
        "disable_internal_warnings": True,
        "show_eval_warnings": False,
    }
    return ca.integrator("plant", "idas" if model.algebraics else "cvodes", problem, 0, 1, options)
