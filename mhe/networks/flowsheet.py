"""Units, their couplings, and the one model that they make together."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import block_diag

from mhe._base.checks import Bounds
from mhe._base.errors import InputError, unknown_name
from mhe._base.noise import Unknown, is_diagonal
from mhe.models.model import Model
from mhe.models.system import System


@dataclass(frozen=True, eq=False)
class Unit:
    """One part of a plant: a model, its tuning as for `MHE`, and where its inputs come from.

    `coupling` maps an input of this model to a state or unknown of another unit: {"T_in": "reactor.T"}. The other
    inputs stay inputs of the network. `options` are MHE's, for this unit alone: {"horizon": 20, "solver": "rti"}.
    """

    model: Model
    _: KW_ONLY
    x0: Any
    P0: Any
    Q: Any
    R: Any
    coupling: Mapping[str, str] = field(default_factory=dict)
    estimate: Mapping[str, Unknown] | None = None
    loss: Any = None
    bounds: Bounds | None = None
    constraints: Any = None
    options: Mapping[str, Any] = field(default_factory=dict)

    def tuning(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("x0", "P0", "Q", "R", "estimate", "bounds")}


# For each unit: its coupled input's name → the unit and the name of the variable that feeds it.
Sources = dict[str, dict[str, tuple[str, str]]]


def sources(units: Mapping[str, Unit], systems: Mapping[str, System]) -> Sources:
    """The checked couplings."""
    found: Sources = {}
    for name, unit in units.items():
        argument, found[name] = f"units[{name!r}].coupling", {}
        if not isinstance(unit.coupling, Mapping):
            raise InputError(f"{argument}: expected a dict of input: 'unit.variable', got {unit.coupling!r:.80}")
        for own, source in unit.coupling.items():
            if own not in unit.model.inputs:
                raise unknown_name(f"{argument} (its keys are the unit's inputs)", own, unit.model.inputs)
            where = f"{argument}[{own!r}] = {source!r:.80}"
            if not isinstance(source, str) or "." not in source:
                raise InputError(f"{where}: expected 'unit.variable'")
            other, _, variable = source.partition(".")
            if other == name:
                raise InputError(f"{where}: a unit cannot feed itself; use the variable in its own equations")
            if other not in units:
                raise unknown_name(where, other, [each for each in units if each != name])
            if variable in systems[other].model.algebraics:
                raise InputError(f"{where}: an algebraic variable has no covariance; couple the states that set it")
            if variable not in systems[other].names:
                raise unknown_name(where, variable, systems[other].names)
            found[name][own] = other, variable
    return found


def join(systems: Mapping[str, System], feeds: Sources) -> tuple[Model, dict[str, Any]]:
    """The whole plant as one model, with names of the form unit.variable, and its tuning."""
    if len({system.model.discrete for system in systems.values()}) > 1:
        raise InputError("units: expected models that are all continuous or all discrete in time, got both kinds")
    first = next(iter(systems.values()))
    if any(system.dt != first.dt for system in systems.values()):
        raise InputError("dt: the units' discrete-time models state different periods; expected one period for all")
    kind = ca.SX if all(system.kind is ca.SX for system in systems.values()) else ca.MX
    groups: dict[str, dict[str, Any]] = {"x": {}, "z": {}, "u": {}, "p": {}}
    for name, system in systems.items():
        model = system.model
        for group, own in zip(groups.values(), _variables(model), strict=True):
            group |= {f"{name}.{v}": kind.sym(f"{name}.{v}") for v in own if v not in feeds[name]}
    symbols = {label: symbol for group in groups.values() for label, symbol in group.items()}
    rates, equations = [], []
    outputs: dict[str, Any] = {}
    derived: dict[str, Any] = {}
    p0: dict[str, float] = {}
    bounds: dict[str, Any] = {}
    unknowns: dict[str, Unknown] = {}
    for name, system in systems.items():
        model = system.model
        arguments = [
            ca.vertcat(kind(0, 1), *(symbols[".".join(feeds[name].get(v, (name, v)))] for v in own))
            for own in _variables(model)
        ]
        rate, alg = model.dynamics(*arguments)
        rates.append(rate)
        equations.append(alg)
        outputs |= _prefixed(name, zip(model.outputs, ca.vertsplit(model.output(*arguments)), strict=True))
        derived |= _prefixed(name, zip(model.derived, ca.vertsplit(model.derive(*arguments)), strict=False))
        p0 |= _prefixed(name, zip(model.parameters, system.p, strict=True))
        p0 |= _prefixed(name, zip(system.unknowns, system.mean[system.nx :], strict=True))
        bounds |= _prefixed(name, system.bounds.items())
        spreads = np.sqrt([np.diag(system.P0), np.diag(system.Q)]).T[system.nx :].tolist()
        unknowns |= _prefixed(name, ((v, Unknown(*s)) for v, s in zip(system.unknowns, spreads, strict=True)))
    each = systems.values()
    # The whole plant has every unit's states first, and then their unknowns.
    order = np.argsort(np.concatenate([np.arange(system.n) >= system.nx for system in each]), kind="stable")
    P0, nx = block_diag(*(system.P0 for system in each))[np.ix_(order, order)], len(groups["x"])
    joined = Model(
        **{key: list(group.values()) for key, group in groups.items()},
        **{"next" if first.model.discrete else "ode": ca.vertcat(*rates)},
        alg=ca.vertcat(*equations),
        y=outputs,
        derived=derived,
        periodic=None,
        p0=p0,
        z0=np.concatenate([system.model.z0 for system in each]),
        bounds=bounds,
        dt=first.dt if first.model.discrete else None,
    )
    return joined, {
        "dt": first.dt,
        "x0": np.concatenate([system.mean[: system.nx] for system in each]),
        "P0": P0 if P0[:nx, nx:].any() or not is_diagonal(P0[nx:, nx:]) else P0[:nx, :nx],
        "Q": block_diag(*(system.Q[: system.nx, : system.nx] for system in each)),
        "R": block_diag(*(system.R for system in each)),
        "estimate": unknowns,
    }


def _variables(model: Model) -> tuple[tuple[str, ...], ...]:
    return model.states, model.algebraics, model.inputs, model.parameters


def _prefixed(unit: str, pairs: Any) -> dict[str, Any]:
    return {f"{unit}.{name}": value for name, value in pairs}
