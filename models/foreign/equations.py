"""What the readers share: equations in another tool's symbols become arguments of `Model`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca

from mhe._base import checks
from mhe._base.errors import InputError, unknown_name
from mhe.models import symbols

# The arguments of `Model` that the other tool's model supplies.
_SUPPLIED = ("x", "z", "u", "p", "t", "ode", "next", "alg")


@dataclass(frozen=True)
class Variables:
    """Symbols, as the tool made them, and a name for each of their entries."""

    parts: Sequence[Any] = ()
    names: Sequence[str] = ()

    def __add__(self, other: "Variables") -> "Variables":
        return Variables([*self.parts, *other.parts], [*self.names, *other.names])


@dataclass(frozen=True)
class Equations:
    """A model in a tool's own symbols. `rate` is the next state if it is `discrete`.

    `outputs` are the tool's measurements and `extras` its other named expressions, each by entry. The symbols in
    `zeros` are noise, which an estimator states for itself.
    """

    x: Variables
    z: Variables
    u: Variables
    p: Variables
    rate: Any
    discrete: bool
    alg: Any = None
    t: Any = None
    outputs: Mapping[str, Any] = field(default_factory=dict)
    extras: Mapping[str, Any] = field(default_factory=dict)
    zeros: Sequence[Any] = ()
    p0: Mapping[str, float] = field(default_factory=dict)
    dt: float | None = None

    def arguments(self, y: Any, given: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments of `Model`, in new symbols that bear the names. `y` and `given` are the caller's."""
        for name in _SUPPLIED:
            if name in given:
                raise InputError(f"{name}: it comes from the other tool's model; change it there, or with `replace`")
        if not self.x.names:
            raise InputError("model: it has no states, so there is nothing to estimate")
        kind = type(self.x.parts[0])
        groups = {"x": self.x, "z": self.z, "u": self.u, "p": self.p}
        old = {key: symbols.column(key, list(group.parts), kind) for key, group in groups.items()}
        new = {key: symbols.column(key, list(map(kind.sym, group.names)), kind) for key, group in groups.items()}
        variables = {
            name: entry for key in groups for name, entry in zip(groups[key].names, _entries(old[key]), strict=True)
        }
        readings, outputs = symbols.outputs("y", self._chosen(y, variables), kind)
        expressions = {"next" if self.discrete else "ode": self.rate, "alg": self.alg, "y": readings}
        expressions = {key: symbols.column(key, value, kind) for key, value in expressions.items()}
        if self.t is not None and ca.depends_on(ca.vertcat(*expressions.values()), self.t):
            raise InputError("model: it depends on the time; make the time an input")
        unused = [*self.zeros, *([] if self.t is None else [self.t])]
        for key, expression in expressions.items():
            function = symbols.function(key, [*old.values(), *unused], [expression])
            new[key] = function(*(new[group] for group in groups), *(ca.DM.zeros(part.shape) for part in unused))
        new["y"] = dict(zip(outputs, _entries(new["y"]), strict=True))
        p0 = given.get("p0")
        if p0 is None or isinstance(p0, Mapping):
            p0 = {**self.p0, **(p0 or {})}
        dt = given.get("dt", self.dt)
        if self.dt is not None and (dt is None or abs(checks.scalar("dt", dt) - self.dt) > 1e-6 * self.dt):
            raise InputError(f"dt: this discrete-time model has the period {self.dt:g}, got {dt!r}")
        return {**given, **new, "p0": p0, "dt": dt}

    def _chosen(self, y: Any, variables: Mapping[str, Any]) -> Any:
        """The outputs for `y`: the tool's own or else the states, those of some names, or the caller's expressions."""
        if y is None:
            return self.outputs or {name: variables[name] for name in self.x.names}
        known = {**self.extras, **variables, **self.outputs}

        def find(item: Any) -> Any:
            if isinstance(item, str) and item not in known:
                raise unknown_name("y", item, known)
            return known[item] if isinstance(item, str) else item

        if isinstance(y, Mapping):
            return {name: find(item) for name, item in y.items()}
        items = list(y) if isinstance(y, list | tuple) else [y]
        if not any(isinstance(item, str) for item in items):
            return y
        if not all(isinstance(item, str) for item in items) or len(set(items)) < len(items):
            raise InputError("y: expected different names, or a dict of names and expressions")
        return {name: find(name) for name in items}


def _entries(column: Any) -> list[Any]:
    return ca.vertsplit(column) if column.numel() else []
