"""Seeded simulation, on integrators that share nothing with the estimators' discretisation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import casadi as ca
import numpy as np

from mhe._base import checks
from mhe._base.checks import Array
from mhe._base.errors import EstimationError, InputError, unknown_name
from mhe._base.noise import covariance, process_noise, root
from mhe.models import gaps, switches
from mhe.models.diffusion import Point, Spreading
from mhe.models.drive import Drive

# A switch is made a slope this wide, as a share of its level's scale, where the state has to slide along it.
SLIDING_WIDTH = 1e-7


class Plant(Protocol):
    """What a simulation needs of a `Model`, which lies above this module because it simulates itself."""

    states: tuple[str, ...]
    algebraics: tuple[str, ...]
    inputs: tuple[str, ...]
    parameters: tuple[str, ...]
    outputs: tuple[str, ...]
    derived: tuple[str, ...]
    discrete: bool
    t: Any
    dynamics: ca.Function
    output: ca.Function
    derive: ca.Function
    z0: Array

    @property
    def p0(self) -> Mapping[str, float]: ...

    @property
    def periodic(self) -> Mapping[str, float]: ...

    def untimed(self) -> "Plant": ...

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
        """The true values of a state, algebraic variable, input, parameter, output or derived quantity."""
        model = self.model
        for names, values in ((model.states, self.x), (model.algebraics, self.z), (model.inputs, self.u)):
            if name in names:
                return values[:, names.index(name)]
        if name in self.p:
            return self.p[name]
        for names, function in ((model.outputs, model.output), (model.derived, model.derive)):
            if name in names:
                p = np.reshape(list(self.p.values()), (-1, len(self.t)))
                points = [self.x.T, self.z.T, self.u.T, p, self.t[None]][: function.n_in()]
                return np.ravel(function.map(len(self.t))(*points)[names.index(name), :].full())
        known = model.states + model.algebraics + model.inputs + model.parameters + model.outputs + model.derived
        raise unknown_name("simulation", name, known)


def whole_periods(argument: str, span: float, period: float) -> int:
    """How many steps of a discrete-time model `span` is. A quarter of a period is allowed for clock jitter."""
    count = round(span / period)
    if count < 1 or abs(span / period - count) > 0.25:
        raise InputError(f"{argument}: a discrete-time model moves in whole periods of {period:g}, got {span:g}")
    return count


def simulate(
    model: Simulated,
    x0: Any,
    u: Any,
    *,
    dt: Any,
    samples: Any,
    t: Any,
    p: Any,
    Q: Any,
    R: Any,
    seed: Any,
    clip: bool,
    interpolate: Any,
) -> Simulation[Simulated]:
    """See `Model.simulate`."""
    state, drive = checks.vector("x0", x0, model.states), Drive(model, interpolate)
    if u is None and model.inputs:
        raise InputError(f"u: the model has the inputs {', '.join(model.inputs)}, got none")
    inputs = None if u is None else checks.series("u", u, model.inputs)
    if samples is None and inputs is None and t is None:
        raise InputError("samples: give the number of samples, or u or t with a row for each")
    rows = checks.whole("samples", len(inputs if inputs is not None else t) if samples is None else samples, minimum=1)
    inputs = np.zeros((rows, 0)) if inputs is None else inputs
    if len(inputs) != rows:
        raise InputError(f"u: expected {rows} rows, one a sample, got {len(inputs)}")
    (intensity, diffuses), sensor = process_noise(model, Q), root(covariance("R", R, model.outputs))
    process, clock = root(intensity), None if t is None else checks.times("t", t, rows)
    periodless = dt is None and clock is not None and not model.discrete and (diffuses or not process.any())
    period = (
        (float(np.median(np.diff(clock))) if clock is not None and rows > 1 else 1.0)
        if periodless
        else model.period(dt)
    )
    clock = period * np.arange(rows, dtype=float) if clock is None else clock
    for span in np.unique(np.diff(clock)).tolist() if model.discrete else ():
        gaps.check_gap("t", span, period, discrete=True)
        whole_periods("t", span, period)
    values = _parameter_rows(model, p, rows)
    rng = np.random.default_rng(seed)
    lower, upper = model.limits(model.states)
    plant = _Driven(model.untimed(), drive)
    settle, advance = _consistent(plant), _stepper(plant, period, state)
    spreading = (
        Spreading(plant.dynamics, drive.clock, np.abs(state) + np.sqrt(period * intensity.diagonal()) + 1e-100)
        if diffuses
        else None
    )
    drives = drive.of_log(np.zeros((rows, len(sensor))), inputs, clock, values)[1]
    x, z, y = (np.empty((rows, len(names))) for names in (model.states, model.algebraics, model.outputs))
    guess = model.z0
    for k in range(rows):
        try:
            guess = settle(state, guess, held := drives[k], values[k])
            x[k], z[k] = state, guess
            y[k] = plant.output(state, guess, held, values[k]).full().ravel()
            y[k] += sensor @ rng.standard_normal(len(sensor))
            if k + 1 < rows:
                gap = clock[k + 1] - clock[k]
                for i, span in enumerate(gaps.pieces(gap, period) if intensity.any() else [gap]):
                    rng.standard_normal(len(sensor) * (i > 0))  # as an empty row draws, so that a seed gives one path
                    share, at = np.sqrt(span / period), (state, guess, held, values[k])
                    if spreading:
                        share, process = 1, root(_diffused(spreading, intensity, span, at, advance))
                    (state, guess), held = advance(*at, span), drive.later(held, span)
                    state = state + share * (process @ rng.standard_normal(len(process)))
                    state = np.clip(state, lower, upper) if clip else state
        except RuntimeError as error:
            reason = str(error).strip().splitlines()[-1]
            raise EstimationError(f"the simulation failed at t = {clock[k]:g}: {reason}") from error
        if not (np.isfinite(state).all() and np.isfinite(y[k]).all()):
            raise EstimationError(f"the simulation failed at t = {clock[k]:g}: the model gave NaN or infinity")
    for name, turn in model.periodic.items():
        y[:, model.outputs.index(name)] %= turn
    return Simulation(model, clock, x, z, inputs, dict(zip(model.parameters, values.T, strict=True)), y)


def _diffused(spreading: Spreading, intensity: Array, span: float, at: Point, advance: Callable[..., Any]) -> Array:
    x, z, held, p = at

    def move(start: Array, drive: Array, length: float) -> Any:
        return advance(start[0], z, drive[0], p, length)[0][None]

    return spreading.over(intensity, span, (x[None], z, held[None], p), move)[0]


class _Driven:
    """A model's `dynamics` and `output` as functions of (x, z, drive, p)."""

    def __init__(self, model: Plant, drive: Drive) -> None:
        self.algebraics, self.discrete, self.drive = model.algebraics, model.discrete, drive
        self.dynamics, self.output = (self._of_drive(function) for function in (model.dynamics, model.output))

    def _of_drive(self, function: ca.Function) -> ca.Function:
        if self.drive.plain:
            return function
        x, z, _, p = _symbols(function)
        held = type(x).sym("drive", self.drive.size)
        return ca.Function("driven", [x, z, held, p], function.call([x, z, *self.drive.arguments(held, p)]))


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


def _symbols(function: ca.Function) -> list[Any]:
    return function.sx_in() if function.is_a("SXFunction") else function.mx_in()


def _consistent(model: _Driven) -> Callable[..., Array]:
    """(x, guess, u, p) → the z that solves the algebraic equations."""
    if not model.algebraics:
        return lambda x, z, u, p: z
    x, z, u, p = _symbols(model.dynamics)
    equations = ca.Function("alg", [z, x, u, p], [model.dynamics(x, z, u, p)[1]])
    solver = ca.rootfinder("settle", "newton", equations, {"abstol": 1e-13, "abstolStep": 1e-11, "max_iter": 200})
    return lambda x, z, u, p: solver(z, x, u, p).full().ravel()


def _stepper(model: _Driven, period: float, x0: Array) -> Callable[..., tuple[Array, Array]]:
    """(x, z, u, p, span) → x and a guess of z one interval later."""
    if model.discrete:
        settle = _consistent(model)

        def iterate(x: Array, z: Array, u: Array, p: Array, span: float) -> tuple[Array, Array]:
            for _ in range(whole_periods("t", span, period)):
                z = settle(x, z, u, p)
                x, u = model.dynamics(x, z, u, p)[0].full().ravel(), model.drive.later(u, period)
            return x, z

        return iterate
    integrators = [_integrator(model, x0, _symbols(model.dynamics), model.dynamics)]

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


def _integrator(model: _Driven, x0: Array, symbols: list[Any], dynamics: Callable[..., Any]) -> ca.Function:
    x, z, u, p = symbols
    length, share = type(x).sym("length"), type(x).sym("share")
    later = u + share * length * ca.DM(np.arange(u.numel()) == model.drive.clock) if model.drive.clock >= 0 else u
    rate, alg = dynamics(x, z, later, p)
    problem = {"t": share, "x": x, "z": z, "p": ca.vertcat(u, p, length), "ode": length * rate, "alg": alg}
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
