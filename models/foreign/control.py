"""Read a system of python-control."""

import traceback
from collections.abc import Callable, Collection, Mapping
from importlib import import_module
from numbers import Real
from typing import Any

import casadi as ca
import numpy as np

from mhe._base import checks
from mhe._base.errors import InputError
from mhe.models import symbols
from mhe.models.foreign import tracing
from mhe.models.foreign.equations import Equations, Variables

# The traced equations are compared with the system's own at points of these sizes, positive and of either sign.
_SIZES = (0.1, 1.0, 10.0, 300.0)


def read(system: Any, p: Any) -> Equations:
    """`p` lists the entries of `params` that stay parameters; None is all that are numbers."""
    if not any(base.__name__ == "InputOutputSystem" for base in type(system).__mro__):
        raise InputError(f"system: expected a system of python-control, got {type(system).__name__}")
    system = _with_states(system)
    if system.dt is None:
        raise InputError("system: its timebase is unspecified; give it dt=0 for continuous time, or its period")
    if None in (system.nstates, system.ninputs, system.noutputs):
        raise InputError("system: give it `states`, `inputs` and `outputs`, so that their numbers are known")
    chosen = [p] if isinstance(p, str) else p
    if chosen is not None and not (isinstance(chosen, list | tuple) and all(isinstance(key, str) for key in chosen)):
        raise InputError(f"p: expected a list of names from the system's `params`, got {p!r:.80}; values go in p0")
    reader = _Reader(chosen)
    try:
        equations = reader.equations(system)
    except InputError as error:
        raise InputError(f"{error}{_remedy(system, list(reader.values))}") from error.__cause__
    checks.by_name("p", dict.fromkeys(chosen or ()), list(reader.values), None)
    _verify(system, equations)
    return equations


def _with_states(system: Any) -> Any:
    if hasattr(system, "updfcn"):
        return system
    try:
        return import_module("control").ss(system, inputs=system.input_labels, outputs=system.output_labels)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise InputError(f"system: python-control cannot give it a state-space form: {error}") from error


def _remedy(system: Any, keys: list[str]) -> str:
    """The choice of `p` with which the system can be read, if a parameter is to blame."""

    def works(chosen: list[str]) -> bool:
        try:
            _Reader(chosen).equations(system)
        except InputError:
            return False
        return True

    if not keys or not works([]):
        return ""
    return f". Or keep the values of the parameters concerned, with p={[key for key in keys if works([key])]}"


class _Params(dict):
    """A system's `params`, with symbols for numbers. A default that is given to `get` is a parameter too."""

    def __init__(self, values: Mapping[str, Any], symbol: Callable[[str, Any], Any]) -> None:
        super().__init__({key: symbol(key, value) for key, value in values.items()})
        self._symbol = symbol

    def get(self, key: Any, default: Any = None) -> Any:
        return self[key] if key in self else self._symbol(key, default)


class _Reader:
    """Traces a system and its subsystems, and collects the parameters that they use."""

    def __init__(self, chosen: Collection[str] | None) -> None:
        self.chosen = chosen
        self.values: dict[str, Any] = {}
        self.symbols: dict[str, Any] = {}
        self.t = ca.SX.sym("t")

    def equations(self, system: Any) -> Equations:
        x, u = ca.SX.sym("x", system.nstates), ca.SX.sym("u", system.ninputs)
        rate, y = self._traced(system, x, u, "", {})
        p = Variables()
        p0: dict[str, float] = {}
        for key, column in self.symbols.items():
            names = symbols.entry_names(key, self.values[key].shape)
            p += Variables([column], names)
            p0.update(zip(names, self.values[key].ravel("F").tolist(), strict=True))
        return Equations(
            x=Variables([x], system.state_labels),
            z=Variables(),
            u=Variables([u], system.input_labels),
            p=p,
            rate=rate,
            discrete=bool(system.dt),
            t=self.t,
            outputs={name: y[i] for i, name in enumerate(system.output_labels)},
            p0=p0,
            dt=None if isinstance(system.dt, bool) or not system.dt else float(system.dt),
        )

    def _symbol(self, key: str, value: Any) -> Any:
        """What stands for a parameter's value. Flags, text, lists and other objects stay as they are."""
        real = value.dtype.kind in "iuf" if isinstance(value, np.ndarray) else isinstance(value, Real)
        if not real or isinstance(value, bool) or not np.isfinite(value).all():
            return value
        known = self.values.setdefault(key, np.array(value, dtype=float))
        if self.chosen is not None and key not in self.chosen:
            return value
        if not np.array_equal(known, value):
            raise tracing.TracingError(f"the parameter {key!r} has two values, {known} and {value}")
        column = self.symbols.setdefault(key, ca.SX.sym("p", known.size))
        return tracing.numbers(column).reshape(known.shape, order="F")[()]

    def _traced(
        self, system: Any, x: Any, u: Any, prefix: str, shared: Mapping[str, tuple[str, Any]]
    ) -> tuple[Any, Any]:
        """The rate and the outputs. `shared` has the name and value of each parameter that an enclosing system sets."""
        if hasattr(system, "A"):
            A, B, C, D = (ca.sparsify(ca.DM(checks.numbers(key, getattr(system, key)))) for key in "ABCD")
            return (A @ x + B @ u, C @ x + D @ u) if system.nstates else (x, D @ u)
        shared = {**{key: (f"{prefix}{key}", value) for key, value in system.params.items()}, **shared}
        if hasattr(system, "syslist"):
            return self._connected(system, x, u, prefix, shared)

        def symbol(key: str, value: Any) -> Any:
            return self._symbol(shared[key][0] if key in shared else f"{prefix}{key}", value)

        def call(label: str, size: int) -> Any:
            def once() -> Any:
                params = _Params({key: value for key, (_, value) in shared.items()}, symbol)
                return getattr(system, label)(tracing.Number(self.t), tracing.numbers(x), tracing.numbers(u), params)

            try:
                result = tracing.trace(once) if size else ca.SX(0, 1)
            except Exception as error:
                raise InputError(f"system: {label} of {system.name} cannot be traced{_cause(error)}") from error
            if result.numel() != size:
                raise InputError(f"system: expected {size} values from {label} of {system.name}, got {result.numel()}")
            return result

        y = x[: system.noutputs] if system.outfcn is None else call("outfcn", system.noutputs)
        return call("updfcn", system.nstates), y

    def _connected(self, system: Any, x: Any, u: Any, prefix: str, shared: Mapping[str, Any]) -> tuple[Any, Any]:
        """The subsystems' inputs are  connect_map · their outputs + input_map · u."""
        connect, enter, leave = (
            ca.sparsify(ca.DM(m)) for m in (system.connect_map, system.input_map, system.output_map)
        )
        inputs, rates, outputs = ca.SX.sym("inputs", connect.size1()), [], []
        for part, first_state, first_input in zip(
            system.syslist, system.state_offset, system.input_offset, strict=True
        ):
            own_x, own_u = (
                x[first_state : first_state + part.nstates, 0],
                inputs[first_input : first_input + part.ninputs, 0],
            )
            rate, y = self._traced(part, own_x, own_u, f"{prefix}{part.name}_", shared)
            rates.append(rate)
            outputs.append(y)
        y = ca.vertcat(*outputs)
        fed = resolved = ca.densify(connect @ y + enter @ u)
        for _ in range(inputs.numel()):
            if ca.depends_on(resolved, inputs):
                resolved = ca.substitute(fed, inputs, resolved)
        if inputs.numel() and ca.depends_on(resolved, inputs):
            raise InputError(f"system: {system.name} has an algebraic loop")
        rate, y = ca.substitute([ca.vertcat(*rates), leave @ ca.vertcat(y, inputs)], [inputs], [resolved])
        return rate, y


def _cause(error: BaseException) -> str:
    """The user's own line, and what went wrong there. NumPy wraps what an entry of an array raises."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if frame.filename not in (__file__, tracing.__file__)]
    place = f" at `{own[0].line}`" if own and own[0].line else ""
    error = error.__cause__ if isinstance(error.__cause__, tracing.TracingError) else error
    kind = "" if isinstance(error, tracing.TracingError) else f"{type(error).__name__}: "
    return f"{place}: {kind}{error}"


def _verify(system: Any, equations: Equations) -> None:
    """A function that draws random numbers, remembers, or tests its arguments' types gives a trace that is wrong."""
    parts = [*equations.x.parts, *equations.u.parts, equations.t, ca.vertcat(ca.SX(0, 1), *equations.p.parts)]
    traced = symbols.function("system", parts, [ca.vertcat(equations.rate, *equations.outputs.values())])
    rng = np.random.default_rng(0)
    for size in _SIZES:
        for lowest in (0, -size):
            x, u, t = (
                rng.uniform(lowest, size, system.nstates),
                rng.uniform(lowest, size, system.ninputs),
                rng.uniform(0, size),
            )
            try:
                with np.errstate(all="ignore"):
                    own = np.concatenate([system.dynamics(t, x, u), system.output(t, x, u)])
            except (ArithmeticError, ValueError):  # the point is outside the function's domain
                continue
            ours = traced(x, u, t, list(equations.p0.values())).full().ravel()
            valid = np.isfinite(own) & np.isreal(own)
            if not np.allclose(ours[valid], own[valid], rtol=1e-6, atol=1e-9 * size):
                raise InputError(
                    f"system: traced with symbols, {system.name} differs from what it gives for numbers; its functions "
                    "must depend on the values of their arguments alone"
                )
