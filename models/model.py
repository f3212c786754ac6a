"""The process model that every estimator, simulator and tool takes."""

from collections import Counter
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import casadi as ca
import numpy as np

from mhe._base import checks
from mhe._base.checks import Array, Bounds
from mhe._base.errors import InputError
from mhe.models import symbols
from mhe.models.foreign import acados, control, do_mpc
from mhe.models.simulation import Simulation, simulate


class Model:
    """An immutable process model, in the user's own units.

        dx/dt = ode(x, z, u, p)   or   x(k+1) = next(x, z, u, p)
            0 = alg(x, z, u, p)        optional, index 1: ∂alg/∂z must be regular
            y = y(x, z, u, p)

    `x`, `z`, `u` and `p` are lists of symbols or one vector, SX or MX. `y` is a dict or a list of expressions.
    `p0` holds the parameters' values and `z0` a guess of z, each as a dict or in order. `bounds` maps the name of
    a state, algebraic variable or parameter to (lower, upper). `dt` is the period of a discrete-time model.
    `t` is a symbol for the time. `periodic` maps an output that wraps round to its period, such as 360: its residual
    is taken the short way. `derived` is a dict of expressions that results report, but that no sensor reads.

    The names are in `states`, `algebraics`, `inputs`, `parameters`, `outputs` and `derived`. The CasADi functions
    `dynamics`, `output` and `derive` give (ode or next, alg), y and the derived quantities. They take (x, z, u, p),
    and then t if the model has one.

    A vector `x` has the names `x_0`, `x_1`, ..., and a list `y` the names `y_0`, `y_1`, ... `ode` and `next` are a
    list, a vector or a dict by state. `z0` picks the branch of z. In `bounds`, None is no limit.

    `math.exp`, `float` and storing in an array of floats turn a symbol into NaN. A model that holds NaN is refused,
    unless the NaN is a whole branch of `if_else`.

    The attributes `x`, `z`, `u` and `p` are the symbols as vectors, and `p0`, `z0` and `bounds` the values given.
    """

    x: Any
    z: Any
    u: Any
    p: Any
    t: Any
    states: tuple[str, ...]
    algebraics: tuple[str, ...]
    inputs: tuple[str, ...]
    parameters: tuple[str, ...]
    outputs: tuple[str, ...]
    derived: tuple[str, ...]
    dynamics: ca.Function
    output: ca.Function
    derive: ca.Function
    periodic: Mapping[str, float]
    discrete: bool
    dt: float | None
    p0: Mapping[str, float]
    z0: Array
    bounds: Mapping[str, tuple[float, float]]

    def __init__(
        self,
        *,
        x: Any,
        y: Any,
        ode: Any = None,
        next: Any = None,
        u: Any = None,
        p: Any = None,
        p0: Any = None,
        z: Any = None,
        alg: Any = None,
        z0: Any = None,
        bounds: Bounds | None = None,
        dt: float | None = None,
        t: Any = None,
        periodic: Mapping[str, float] | None = None,
        derived: Mapping[str, Any] | None = None,
    ) -> None:
        kind = symbols.kind_of(x)
        x, states = symbols.variables("x", x, kind)
        z, algebraics = symbols.variables("z", z, kind)
        u, inputs = symbols.variables("u", u, kind)
        p, parameters = symbols.variables("p", p, kind)
        t, clock = (None, ()) if t is None else symbols.variables("t", t, kind)
        if t is not None and len(clock) != 1:
            raise InputError(f"t: expected one symbol for the time, got {len(clock)}")
        if not isinstance(derived, Mapping | None):
            raise InputError(f"derived: expected a dict of name: expression, got {derived!r:.80}")
        y, outputs = symbols.outputs("y", y, kind)
        quantities, reported = symbols.outputs("derived", derived or {}, kind)
        variables, arguments = states + algebraics + inputs + parameters, [x, z, u, p, *[t] * len(clock)]
        groups = {"x, z, u and p": variables, "t": variables + clock, "y": outputs}
        for argument, names in (*groups.items(), ("derived", (*{*variables, *outputs}, *reported))):
            repeated = [name for name, count in Counter(names).items() if count > 1]
            if repeated:
                raise InputError(f"{argument}: the name {repeated[0]!r} is used more than once")
        if not states or not outputs:
            raise InputError(f"{'y' if states else 'x'}: expected at least one entry, got none")
        if (ode is None) == (next is None):
            raise InputError("ode, next: give exactly one, `ode` for continuous time or `next` for discrete time")
        if dt is not None and next is None:
            raise InputError("dt: only a discrete-time model has a period; give dt to the estimator")
        label, given = ("ode", ode) if next is None else ("next", next)
        rate = symbols.column(
            label, checks.by_name(label, given, states) if isinstance(given, Mapping) else given, kind
        )
        alg = symbols.column("alg", alg, kind)
        for argument, expression, names in ((label, rate, states), ("alg", alg, algebraics)):
            if expression.numel() != len(names):
                owner = "z" if argument == "alg" else "x"
                raise InputError(
                    f"{argument}: expected {len(names)} expressions, one for each of {owner}, got {expression.numel()}"
                )
        dynamics = symbols.function(f"{label}, alg" if algebraics else label, arguments, [rate, alg])
        if algebraics and ca.sprank(ca.jacobian_sparsity(alg, z)) < len(algebraics):
            raise InputError("alg: the equations do not determine z (∂alg/∂z is singular); expected an index-1 DAE")
        guess = np.zeros(len(algebraics)) if z0 is None else checks.vector("z0", z0, algebraics)
        guess.flags.writeable = False
        vars(self).update(
            x=x,
            z=z,
            u=u,
            p=p,
            t=t,
            states=states,
            algebraics=algebraics,
            inputs=inputs,
            parameters=parameters,
            outputs=outputs,
            dynamics=dynamics,
            output=symbols.function("y", arguments, [y]),
            derived=reported,
            derive=symbols.function("derived", arguments, [quantities]),
            periodic=MappingProxyType(_periods(periodic, outputs)),
            discrete=next is not None,
            dt=None if dt is None else checks.span("dt", dt),
            p0=MappingProxyType(_parameter_values("p0", p0, parameters)),
            z0=guess,
            bounds=MappingProxyType(checks.bounds("bounds", bounds, states + algebraics + parameters)),
        )

    @classmethod
    def linear(
        cls,
        A: Any,
        B: Any = None,
        C: Any = None,
        D: Any = None,
        *,
        dt: float | None = None,
        bounds: Bounds | None = None,
    ) -> "Model":
        """x(k+1) = A x + B u, y = C x + D u, named x_0, u_0, y_0 and so on. C defaults to I, B and D to zero."""
        A = _matrix("A", A, None, None)
        n = len(A)
        if A.shape != (n, n):
            raise InputError(f"A: expected a square matrix, got shape {A.shape}")
        C = np.eye(n) if C is None else _matrix("C", C, None, n)
        if B is None:
            B = np.zeros((n, 0 if D is None else _matrix("D", D, len(C), None).shape[1]))
        B = _matrix("B", B, n, None)
        none = D is None or (np.isscalar(D) and D == 0)
        D = np.zeros((len(C), B.shape[1])) if none else _matrix("D", D, len(C), B.shape[1])
        x = ca.vertcat(*(ca.SX.sym(f"x_{i}") for i in range(n)))
        u = ca.vertcat(ca.SX(0, 1), *(ca.SX.sym(f"u_{i}") for i in range(B.shape[1])))
        both = ca.vertcat(x, u)
        step, read = (ca.sparsify(ca.DM(np.hstack(pair))) @ both for pair in ((A, B), (C, D)))
        return cls(x=x, u=u, next=step, y=read, dt=dt, bounds=bounds)

    @classmethod
    def from_do_mpc(cls, model: Any, *, y: Any = None, **arguments: Any) -> "Model":
        """A `do_mpc.model.Model` that has been set up. Its time-varying parameters follow its inputs.

        The outputs are its measurements, unless `y` lists names of its variables, measurements or expressions, or is
        a dict of expressions in its symbols. `arguments` are those of `Model` that it lacks, such as `p0` and `bounds`.

        Its noise variables are dropped: give the estimator `Q` and `R`.
        """
        return cls(**do_mpc.read(model).arguments(y, arguments))

    @classmethod
    def from_acados(cls, model: Any, *, y: Any = None, **arguments: Any) -> "Model":
        """An `AcadosModel`, or that of an `AcadosOcp` or `AcadosSim` with its parameters' values.

        The outputs are the states, unless `y` is given. `y` and `arguments` are as in `from_do_mpc`.

        An `AcadosOcp` or `AcadosSim` keeps its choice of equations. A bare model with several forms is continuous
        unless `dt` is given. Where implicit equations cannot be solved for the rates, these become algebraic variables
        `STATE_dot`.
        """
        return cls(**acados.arguments(model, y, arguments))

    @classmethod
    def from_control(cls, system: Any, *, y: Any = None, p: Any = None, **arguments: Any) -> "Model":
        """A linear, nonlinear or interconnected system of python-control.

        The numbers in its `params` become parameters, or those that `p` names. `y` and `arguments` are as in
        `from_do_mpc`.

        Defaults in `params.get` become parameters too, and a subsystem's own are `SUBSYSTEM_NAME`. The functions are
        traced with symbols, and then checked against their results for numbers. They may use NumPy and `if`, with up to
        256 ways through the comparisons, but not `math`, `np.interp` or SciPy.
        """
        return cls(**control.read(system, p).arguments(y, arguments))

    def replace(self, **changes: Any) -> "Model":
        """A model with some constructor arguments changed. New expressions use this model's symbols, such as `x`.

        A dict given as `p0` or `bounds` changes the names that it lists, and keeps the rest.
        """
        arguments = _arguments(self._description(), self.x, self.z, self.u, self.p, self.t)
        for key in ("p0", "bounds"):
            if isinstance(changes.get(key), Mapping):
                changes[key] = {**arguments[key], **changes[key]}
        return Model(**{**arguments, **changes})

    def with_offsets(
        self, outputs: Sequence[str] = (), inputs: Sequence[str] = (), noisy: Sequence[str] = ()
    ) -> "Model":
        """This model with parameters, all 0, that are added to others.

        NAME_bias is added to `outputs`, NAME_disturbance to `inputs`, and NAME_noise to `noisy` inputs or parameters.
        """
        kind, nu = type(self.x), len(self.inputs)
        biases, pushes, noises = (
            {name: kind.sym(f"{name}_{suffix}") for name in names}
            for names, suffix in ((outputs, "bias"), (inputs, "disturbance"), (noisy, "noise"))
        )
        added = [*biases.values(), *pushes.values(), *noises.values()]
        shaken = symbols.column("p", checks.by_name("noisy", noises, self.inputs + self.parameters, 0), kind)
        shaken_u, shaken_p = ca.vertsplit(shaken, [0, nu, shaken.numel()])
        applied = self.u + shaken_u + symbols.column("u", checks.by_name("inputs", pushes, self.inputs, 0), kind)
        arguments = _arguments(self._description(), self.x, self.z, applied, self.p + shaken_p, self.t)
        for name, bias in zip(self.outputs, checks.by_name("outputs", biases, self.outputs, 0), strict=True):
            arguments["y"][name] += bias
        values = {**self.p0, **{symbol.name(): 0.0 for symbol in added}}
        return Model(**{**arguments, "u": self.u, "p": [self.p, *added], "p0": values})

    def simulate(
        self,
        x0: Any,
        u: Any = None,
        *,
        dt: float | None = None,
        samples: int | None = None,
        t: Any = None,
        p: Any = None,
        Q: Any = 0.0,
        R: Any = 0.0,
        seed: Any = None,
        clip: bool = False,
        interpolate: bool | Sequence[str] = False,
    ) -> "Simulation[Model]":
        """Simulate x(k+1) = F(x(k), u(k)) + w and y(k) = h(x(k), u(k)) + v with CasADi's CVODES or IDAS.

        The number of rows comes from `u`, `t` or `samples`. `p` overrides `p0` by name, with a number or one value
        a row. `Q` (per `dt`) and `R` are covariances. `clip` keeps the noisy states within the bounds.
        `interpolate` is as for an estimator, and `Q` may be a `Diffusion`.
        """
        options = {"dt": dt, "samples": samples, "t": t, "p": p, "Q": Q, "R": R, "seed": seed, "clip": clip}
        return simulate(self, x0, u, interpolate=interpolate, **options)

    def untimed(self) -> "Model":
        """This model with its time as a last input, so that its functions take (x, z, u, p)."""
        return self if self.t is None else self.replace(u=[self.u, self.t], t=None)

    def period(self, dt: float | None) -> float:
        """The checked sample period: `dt`, or a discrete model's own (1 if it states none)."""
        if dt is None:
            if not self.discrete:
                raise InputError("dt: a continuous-time model needs the sample period, got none")
            return self.dt or 1.0
        dt = checks.span("dt", dt)
        if self.dt is not None and abs(dt - self.dt) > 1e-6 * self.dt:
            raise InputError(f"dt: this discrete-time model has the period {self.dt:g}, got {dt:g}")
        return dt

    def limits(self, names: Sequence[str]) -> tuple[Array, Array]:
        """The lower and upper bounds of `names`, infinite where there is none."""
        pairs = np.array([self.bounds.get(name, (-np.inf, np.inf)) for name in names]).reshape(-1, 2)
        return pairs[:, 0].copy(), pairs[:, 1].copy()

    def _description(self) -> dict[str, Any]:
        plain = {key: value for key, value in vars(self).items() if key not in ("x", "z", "u", "p")}
        tables = {key: dict(plain[key]) for key in ("p0", "bounds", "periodic")}
        return {**plain, **tables, "t": () if self.t is None else (self.t.name(),)}

    def __reduce__(self) -> tuple[Any, ...]:
        # For handing a model to worker processes: CasADi can send functions, but not bare symbols.
        return _rebuild, (self._description(),)

    def __deepcopy__(self, memo: Any) -> "Model":
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a Model is immutable; use model.replace({name}=...)")

    def __repr__(self) -> str:
        form = "discrete" if self.discrete else "DAE" if self.algebraics else "ODE"
        groups = ("states", "algebraics", "inputs", "parameters", "outputs")
        return f"Model({form}; " + ", ".join(f"{group}: {len(getattr(self, group))}" for group in groups) + ")"


def _arguments(description: dict[str, Any], x: Any, z: Any, u: Any, p: Any, t: Any) -> dict[str, Any]:
    given = {"x": x, "z": z, "u": u, "p": p, **({"t": t} if description["t"] else {})}
    rate, alg = description["dynamics"](*given.values())
    y, derived = (
        dict(zip(description[names], ca.vertsplit(description[function](*given.values())), strict=False))
        for names, function in (("outputs", "output"), ("derived", "derive"))
    )
    kept = {key: description[key] for key in ("p0", "z0", "bounds", "dt", "periodic")}
    return {**given, "y": y, "derived": derived, "alg": alg, "next" if description["discrete"] else "ode": rate, **kept}


def _rebuild(description: dict[str, Any]) -> Model:
    kind = ca.SX if all(description[key].is_a("SXFunction") for key in ("dynamics", "output", "derive")) else ca.MX
    groups = (description[key] for key in ("states", "algebraics", "inputs", "parameters", "t"))
    return Model(**_arguments(description, *(ca.vertcat(kind(0, 1), *map(kind.sym, names)) for names in groups)))


def _periods(given: Any, outputs: Sequence[str]) -> dict[str, float]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"periodic: expected a dict of output: period, such as {{'heading': 360}}, got {given!r:.80}")
    checks.by_name("periodic", given := given or {}, outputs, None)
    return {name: checks.scalar(f"periodic[{name!r}]", given[name], above=0) for name in outputs if name in given}


def _parameter_values(argument: str, given: Any, names: Sequence[str]) -> dict[str, float]:
    if given is None:
        return {}
    if isinstance(given, Mapping):
        checks.by_name(argument, given, names, None)
        return {name: checks.scalar(f"{argument}[{name!r}]", given[name]) for name in names if name in given}
    return dict(zip(names, checks.vector(argument, given, names).tolist(), strict=True))


def _matrix(argument: str, value: Any, rows: int | None, columns: int | None) -> Array:
    array = checks.numbers(argument, value)
    if array.ndim < 2:
        array = array.reshape((-1, 1) if rows == array.size else (1, -1))
    if array.ndim != 2 or rows not in (None, array.shape[0]) or columns not in (None, array.shape[1]):
        expected = "×".join("any" if size is None else str(size) for size in (rows, columns))
        raise InputError(f"{argument}: expected a matrix of shape {expected}, got shape {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{argument}: expected finite numbers, got NaN or infinity")
    return array
