"""Balances built from named units and streams."""

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from mhe._base import checks
from mhe._base.checks import Array
from mhe._base.errors import InputError, unknown_name
from mhe.reconciliation.balances import Balances, Linear, Nonlinear
from mhe.reconciliation.problem import check_correlation
from mhe.reconciliation.units import Term, Unit, name_list, read_units, settings

_VARIABLE = ("sd", "percent", "min", "max", "value", "guess")


class Flowsheet:
    """Units joined by streams. Each unit has a balance, in − out = 0, of mass, of each component and maybe of energy.

    units         {name: (inlets, outlets)}, or {name: {"in": ..., "out": ..., options}}
    streams       all the streams: a list of names, or {name: settings}. By default, those that the units name
    components    names of the components to balance
    equations     more linear balances, {name: {variable: coefficient}}, each summing to zero
    correlations  [(variable, variable, r)] between meters' errors

    The variables, in `names`, are each stream's flow "S", fractions "S.component", and temperature "S.T" (if the
    stream has a "cp") or specific enthalpy "S.h".

    `meters` lists the variables that have a meter, and `balances` names the balances. A unit's options are

        loss                a known share of the inflow that is lost; for an unknown one, add an outlet without a meter
        components          those that balance here; by default all
        energy              True for an energy balance
        heat_in, heat_out   streams of heat or work, which imply `energy`; an exchanger is two units that share one
        split               True if the outlets have the composition and specific enthalpy of the one inlet

    A stream leaves at most one unit and enters at most one. Its settings describe its flow, and go in a nested dict for
    its other variables, as in "T": {"sd": 0.5}. With a "cp", h = cp · T.

        sd, percent         the meter's standard deviation, and a part in % of the reading; their squares add
        value               alone, an exact value; with `sd` or `percent`, an assumed one that counts as a reading
        min, max, guess     bounds, and a starting value
    """

    def __init__(
        self,
        units: Mapping[str, Any],
        streams: Mapping[str, Any] | Sequence[str] | None = None,
        *,
        components: Sequence[str] = (),
        equations: Mapping[str, Mapping[str, float]] | None = None,
        correlations: Sequence[tuple[str, str, float]] = (),
    ) -> None:
        components = name_list("components", components)
        for name in {*_VARIABLE, "cp", "T", "h", "column"}.intersection(components):
            raise InputError(f"components: {name!r} is the name of a setting; call the component something else")
        parts = read_units(units, components)
        declared = _declared(streams, parts, equations is not None)
        cp = {
            name: checks.scalar(f"stream {name}: cp", given["cp"], above=0)
            for name, given in declared.items()
            if "cp" in given
        }
        rows = [row for unit in parts for row in unit.balances(cp)]
        used = {name for _, terms in rows for _, *factors in terms for name in factors}
        variables, self._kinds = _variables(declared, components, used)
        self.names = tuple(variables)
        index = {name: j for j, name in enumerate(self.names)}

        def column(key: str, absent: float) -> Array:
            return np.array([variable.get(key, absent) for variable in variables.values()])

        self._sd, self._share = column("sd", 0.0), column("percent", 0.0) / 100
        self._lower, self._upper = column("min", -np.inf), column("max", np.inf)
        value, rated = column("value", np.nan), (self._sd > 0) | (self._share > 0)
        self._guess = np.where(np.isnan(value), column("guess", np.nan), value)
        self._assumed = np.where(rated, value, np.nan)
        self.meters = tuple(self.names[j] for j in np.flatnonzero(rated & np.isnan(value)))
        self._correlation = _correlation(correlations, index)

        for label, terms in settings("equations", {} if equations is None else equations).items():
            given = settings(f"equation {label}", terms, self.names)
            rows.append((label, [(checks.scalar(f"equation {label}: {k}", v), k) for k, v in given.items()]))
        for j in np.flatnonzero(~rated & ~np.isnan(value)):
            rows.append((f"{self.names[j]} = {value[j]:g}", [(1.0, self.names[j]), (-value[j],)]))
        if not rows:
            raise InputError("units: expected at least one unit or equation, got none")
        self.balances = tuple(label for label, _ in rows)
        self._balances = _build(rows, index)

    def __repr__(self) -> str:
        return f"<Flowsheet of {len(self.names)} variables and {len(self.balances)} balances>"

    def _deviations(self, readings: Array) -> Array:
        """The meters' standard deviations at these readings; NaN for a variable without a meter."""
        return np.where((self._sd > 0) | (self._share > 0), np.hypot(self._sd, self._share * readings), np.nan)

    def _start(self, readings: Array) -> Array:
        """The stated guesses, and for the rest values near the mean reading of their kind."""
        guess = self._guess.copy()
        if not self._balances.linear:
            # Equal temperatures or fractions would hide the flows from the first linearisation.
            spread = 1 + 0.05 * np.sin(np.arange(1.0, len(guess) + 1) ** 2)
            known = np.where(np.isnan(readings), guess, readings)
            for kind in set(self._kinds):
                alike = np.array(self._kinds) == kind
                values = np.abs(known[alike & ~np.isnan(known)])
                absent = alike & np.isnan(guess)
                guess[absent] = (values.mean() if values.any() else 1.0) * spread[absent]
        return guess


def _declared(streams: Any, units: list[Unit], loose: bool) -> dict[str, Mapping[str, Any]]:
    """Each stream's settings. With `loose`, a stream need not belong to a unit."""
    named = {stream: unit.name for unit in units for stream in unit.streams}
    if streams is None:
        return {stream: {} for stream in named}
    if not isinstance(streams, Mapping):
        streams = {name: {} for name in name_list("streams", streams)}
    declared = {name: settings(f"stream {name}", given) for name, given in settings("streams", streams).items()}
    for stream, unit in named.items():
        if stream not in declared:
            raise unknown_name(f"streams of unit {unit}", stream, declared)
    for stream in declared:
        if stream not in named and not loose:
            raise InputError(f"streams: {stream} enters and leaves no unit")
    return declared


def _variables(
    streams: Mapping[str, Mapping[str, Any]], components: Sequence[str], used: set[str]
) -> tuple[dict[str, dict[str, float]], list[str]]:
    """The checked settings of each variable, and its kind: "" for a flow, or what follows the dot."""
    variables, kinds = {}, []
    for stream, given in streams.items():
        extra = [kind for kind in (*components, "T", "h") if f"{stream}.{kind}" in used]
        for kind in {*components, "T", "h"}.intersection(given).difference(extra):
            hint = "; a temperature needs a cp, and a unit with energy = true" if kind == "T" else ""
            raise InputError(f"stream {stream}: {kind} is in no balance{hint}")
        settings(f"stream {stream}", given, [*_VARIABLE, "cp", *extra])
        for kind in ["", *extra]:
            name = f"{stream}.{kind}" if kind else stream
            if kind and name in streams:
                raise InputError(f"streams: {name} is both a stream and a property of {stream}")
            own = settings(f"stream {name}", given.get(kind, {}), _VARIABLE) if kind else given
            variables[name] = {
                key: checks.scalar(f"stream {name}: {key}", own[key], above=0 if key in ("sd", "percent") else -np.inf)
                for key in _VARIABLE
                if key in own
            }
            checks.interval(f"stream {name}", (own.get("min"), own.get("max")))
            kinds.append(kind)
    return variables, kinds


def _correlation(pairs: Any, index: Mapping[str, int]) -> sparse.csr_array | None:
    if not isinstance(pairs, list | tuple):
        raise InputError(f"correlations: expected a list of (variable, variable, r), got {pairs!r:.80}")
    if not pairs:
        return None
    matrix = sparse.eye_array(len(index), format="lil")
    for pair in pairs:
        if not isinstance(pair, list | tuple) or len(pair) != 3:
            raise InputError(f"correlations: expected (variable, variable, r), got {pair!r:.80}")
        for name in name_list("correlations", pair[:2]):
            if name not in index:
                raise unknown_name("correlations", name, index)
        i, j = index[pair[0]], index[pair[1]]
        if matrix[i, j]:
            raise InputError(f"correlations: {pair[0]} with {pair[1]} is given twice")
        matrix[i, j] = matrix[j, i] = checks.scalar(f"correlations: r of {pair[0]} and {pair[1]}", pair[2])
    check_correlation("correlations", matrix.tocsr(), list(index))
    return matrix.tocsr()


def _build(rows: list[tuple[str, list[Term]]], index: Mapping[str, int]) -> Balances:
    labels = [label for label, _ in rows]
    terms = [(i, c, [index[name] for name in factors]) for i, (_, row) in enumerate(rows) for c, *factors in row]
    # Each term is a coefficient times two entries of (x, 1).
    n = len(index)
    row, coefficient = np.array([i for i, _, _ in terms], int), np.array([c for _, c, _ in terms], float)
    first, second = np.array([[*factors, n, n][:2] for _, _, factors in terms], int).reshape(-1, 2).T
    if (second == n).all():
        matrix = sparse.csr_array((coefficient, (row, first)), (len(rows), n + 1))
        return Linear(matrix[:, :n], -matrix[:, [n]].toarray().ravel(), index, labels)
    x = ca.SX.sym("x", n)
    entries = ca.vertcat(x, 1)
    sums = ca.DM(sparse.csc_matrix((coefficient, (row, np.arange(len(terms)))), (len(rows), len(terms))))
    g = ca.mtimes(sums, entries[first.tolist()] * entries[second.tolist()])
    return Nonlinear(ca.Function("balances", [x], [ca.densify(g)]), index, labels)
