"""One unit of a flowsheet, and its balances."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from mhe._base import checks
from mhe._base.errors import InputError, unknown_name

Term: TypeAlias = tuple[Any, ...]  # a coefficient, then the names of up to two variables that it multiplies

_PORTS = {"in": "enters", "out": "leaves", "heat_in": "enters", "heat_out": "leaves"}


class Unit:
    """in, out             streams of material
    loss                the share of the inflow that is lost, with its components and its energy
    components          those that balance here; by default all
    energy              whether energy balances; true if there is heat_in or heat_out
    heat_in, heat_out   streams of heat or work: duties and heat losses
    split               the outlets have the one inlet's composition and specific enthalpy
    """

    def __init__(self, name: str, given: Any, components: Sequence[str]) -> None:
        self.name, where = name, f"unit {name}"
        if isinstance(given, list | tuple) and len(given) == 2:
            given = {"in": given[0], "out": given[1]}
        if not isinstance(given, Mapping):
            raise InputError(f"{where}: expected (inlets, outlets) or a table with `in` and `out`, got {given!r:.80}")
        settings(where, given, [*_PORTS, "loss", "components", "energy", "split"])
        self.ports = {port: name_list(f"{where}: {port}", given.get(port, ())) for port in _PORTS}
        self.streams = name_list(where, [stream for streams in self.ports.values() for stream in streams])
        for port in ("in", "out"):
            if not self.ports[port]:
                raise InputError(f"{where}: no stream {_PORTS[port]} it, so its balance cannot hold; give `{port}`")
        self.loss = checks.scalar(f"{where}: loss", given.get("loss", 0), minimum=0)
        if self.loss >= 1:
            raise InputError(f"{where}: loss: expected a share of the inflow below 1, got {self.loss:g}")
        self.components = name_list(f"{where}: components", given.get("components", components))
        checks.by_name(f"{where}: components", dict.fromkeys(self.components), components, None)
        heated = bool(self.ports["heat_in"] or self.ports["heat_out"])
        self.energy = flag(f"{where}: energy", given.get("energy", heated))
        self.split = flag(f"{where}: split", given.get("split", False))
        if heated and (self.split or not self.energy):
            raise InputError(f"{where}: heat_in and heat_out cannot go with split = true or energy = false")
        if self.split and len(self.ports["in"]) > 1:
            raise InputError(f"{where}: a splitter has one inlet, got {', '.join(self.ports['in'])}")

    def balances(self, cp: Mapping[str, float]) -> list[tuple[str, list[Term]]]:
        """(label, terms) for each balance. `cp` holds the heat capacities of the streams that have one."""
        flows = [(1 - self.loss, stream) for stream in self.ports["in"]] + [(-1.0, s) for s in self.ports["out"]]
        # What a unit of each stream's flow carries, as a coefficient and a variable.
        carried = {name: {stream: (1.0, f"{stream}.{name}") for _, stream in flows} for name in self.components}
        labelled: list[tuple[str, Any, list[Term]]] = [(name, content, []) for name, content in carried.items()]
        if self.energy:
            enthalpy = {s: (cp[s], f"{s}.T") if s in cp else (1.0, f"{s}.h") for _, s in flows}
            heat = [(1.0, s) for s in self.ports["heat_in"]] + [(-1.0, s) for s in self.ports["heat_out"]]
            labelled.append(("energy", enthalpy, heat))
        rows: list[tuple[str, list[Term]]] = [(self.name, list(flows))]
        for name, content, extra in labelled:
            if self.split:
                inlet = content[self.ports["in"][0]]
                for s in self.ports["out"]:
                    rows.append((f"{self.name} ({name} of {s})", [inlet, (-content[s][0], content[s][1])]))
            else:
                terms = [(sign * content[s][0], s, content[s][1]) for sign, s in flows]
                rows.append((f"{self.name} ({name})", [*terms, *extra]))
        return rows


def read_units(given: Any, components: Sequence[str]) -> list[Unit]:
    """The units, checked to have streams that leave at most one and enter at most one."""
    units = [Unit(name, unit, components) for name, unit in settings("units", given).items()]
    ends: dict[tuple[str, str], str] = {}
    is_heat: dict[str, bool] = {}
    for unit in units:
        for port, verb in _PORTS.items():
            for stream in unit.ports[port]:
                if (other := ends.setdefault((stream, verb), unit.name)) != unit.name:
                    raise InputError(f"units: stream {stream} {verb} both {other} and {unit.name}; expected one")
                if is_heat.setdefault(stream, "heat" in port) != ("heat" in port):
                    raise InputError(f"units: stream {stream} is heat in one unit and material in another")
    return units


def settings(argument: str, given: Any, known: Sequence[str] | None = None) -> Mapping[str, Any]:
    """A dict whose keys are names, and among `known` if that is given."""
    if not isinstance(given, Mapping):
        raise InputError(f"{argument}: expected a table of names and values, got {given!r:.80}")
    for key in name_list(argument, list(given)):
        if known is not None and key not in known:
            raise unknown_name(argument, key, known)
    return given


def name_list(argument: str, given: Any) -> list[str]:
    """Different names, from one or several."""
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) and name for name in names):
        raise InputError(f"{argument}: expected names, got {given!r:.80}")
    if len(set(names)) < len(names):
        raise InputError(f"{argument}: {next(name for name in names if names.count(name) > 1)} is named twice")
    return list(names)


def flag(argument: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{argument}: expected true or false, got {value!r:.80}")
    return value
