"""Consensus MHE: nodes that each read some sensors, and all estimate the same state."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mhe._base import checks
from mhe._base.checks import Array, Bounds
from mhe._base.errors import InputError, unknown_name
from mhe._base.losses import Losses
from mhe._base.noise import Unknown
from mhe._base.results import Layout, Outcome
from mhe._window.constraints import Stacked, stack
from mhe._window.problem import Objective
from mhe.models.model import Model
from mhe.models.system import System
from mhe.networks.network import Member, Network, named
from mhe.networks.sensor_node import SensorNode
from mhe.solvers import Solver, SolverName

# Each sample discounts the window, so a longer one would hold nothing but numbers that overflow.
LONGEST_HORIZON = 50


class ConsensusMHE(Network):
    """`sensors` maps each node's name to the outputs that it reads, and `links` lists the pairs that hear each other.

    Node i minimises  πᵢᵢ Jᵢ + ½ Σⱼ πᵢⱼ ‖ξ − ξ̂ⱼ‖²(Pⱼ⁻¹) + the cost of its new readings,  where Jᵢ is its window's cost
    so far, and ξ̂ⱼ and Pⱼ are the neighbours' predictions. The Metropolis weights π sum to 1, so information that
    comes back round a loop is not counted again (covariance intersection).

    The common calls return the estimate of the first node that answers; `estimates` and `histories` hold them all.
    `client` and `timeout` are as in `PartitionedMHE`, and the other arguments as in `MHE`.
    """

    def __init__(
        self,
        model: Model,
        *,
        sensors: Mapping[str, Sequence[str]],
        links: Sequence[tuple[str, str]],
        dt: float | None = None,
        horizon: int = 5,
        x0: Any,
        P0: Any,
        Q: Any,
        R: Any,
        estimate: Mapping[str, Unknown] | None = None,
        solver: SolverName | Solver = "sqp",
        objective: Objective | None = None,
        discretization: Any = "collocation",
        loss: Any = None,
        bounds: Bounds | None = None,
        constraints: Any = None,
        interpolate: bool | Sequence[str] = False,
        client: Any = None,
        timeout: float = 30.0,
        on_failure: str = "warn",
        timing: bool = False,
    ) -> None:
        system = System(model, dt=dt, x0=x0, P0=P0, Q=Q, R=R, estimate=estimate, bounds=bounds, interpolate=interpolate)
        self._check(system)
        owned = _sensors(named("sensors", sensors, "[outputs]"), model.outputs)
        graph = _graph(links, list(owned))
        self._weights = {
            name: {other: 1 / (1 + max(len(near), len(graph[other]))) for other in near} for name, near in graph.items()
        }
        options = {
            "horizon": checks.whole("horizon", horizon, maximum=LONGEST_HORIZON),
            "solver": solver,
            "objective": objective,
            "discretization": discretization,
            "interpolate": interpolate,
        }
        losses, limits, members = Losses(loss, model.outputs).each, _limits(model, system, constraints), {}
        for name, own in owned.items():
            labels = [model.outputs[i] for i in own]
            local, tuning = _local(system, own)
            tuning["loss"] = {label: losses[i] for label, i in zip(labels, own, strict=True)}
            members[name] = Member(
                partial(SensorNode, local, limits, **tuning, **options),
                Layout(model.states, system.unknowns, model.algebraics, labels),
                np.arange(system.n),
                np.array(own, dtype=int),
                np.arange(system.nz),
                graph[name],
            )
        super().__init__(system, members, client, timeout, on_failure, timing)

    def _predict(self, held: Array, dt: float) -> None:
        start, end = map(self._drive.inputs, (held, self._drive.later(held, dt)))
        self._move_all(dict.fromkeys(self._members, ("move", start, dt, end)), dt)

    def _update(self, y: Array, u: Array) -> Outcome:
        given, calls = self._drive.inputs(u) if self._feedthrough else None, {}
        for name, member in self._members.items():
            # A silent neighbour's last estimate is in the window already, at its own time.
            heard = [(w, self._beliefs[other]) for other, w in self._weights[name].items() if other not in self._silent]
            calls[name] = ("take", y[member.sensors], given, heard)
        outcome = self._collect(calls)
        each = list(self.estimates.values())
        chosen = next((estimate for estimate in each if estimate.ok), each[0])
        self._mean[:], self._cov[:], self._z[:] = chosen.mean, chosen.cov, chosen.z
        rejected = tuple(label for estimate in each for label in estimate.rejected)
        return replace(outcome, at_bound=chosen.at_bound, rejected=rejected)

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        arguments, options = super()._arguments()
        model = arguments[0] if arguments else options["model"]
        return arguments, {**options, "constraints": stack(model, options.get("constraints"))}

    def _settings(self) -> dict[str, Any]:
        graph = {name: [m.layout.outputs, m.neighbours] for name, m in self._members.items()}
        return {**super()._settings(), "sensors and links": list(graph.items())}


def _sensors(sensors: dict[str, Any], outputs: Sequence[str]) -> dict[str, list[int]]:
    """Each node's outputs, by position."""
    owner: dict[str, str] = {}
    for name, labels in sensors.items():
        if not isinstance(labels, list | tuple):
            raise InputError(f"sensors[{name!r}]: expected a list of the model's outputs, got {labels!r:.80}")
        for label in labels:
            if label not in outputs:
                raise unknown_name(f"sensors[{name!r}]", label, outputs)
            if label in owner:
                raise InputError(f"sensors: {label!r} is given to {owner[label]!r} and to {name!r}; expected one node")
            owner[label] = name
    if unread := [label for label in outputs if label not in owner]:
        raise InputError(f"sensors: no node reads {', '.join(unread)}; give each output to one node")
    return {name: [outputs.index(label) for label in labels] for name, labels in sensors.items()}


def _graph(links: Any, names: list[str]) -> dict[str, list[str]]:
    """Each node's neighbours, once it is clear that every node can be reached."""
    if isinstance(links, str | Mapping) or not hasattr(links, "__iter__"):
        raise InputError(f"links: expected a list of pairs of nodes, got {links!r:.80}")
    pairs = set()
    for link in links:
        if not isinstance(link, list | tuple) or len(link) != 2 or link[0] == link[1]:
            raise InputError(f"links: expected pairs of two different nodes, got {link!r:.80}")
        for end in link:
            if end not in names:
                raise unknown_name(f"links, in {link!r}", end, names)
        i, j = map(names.index, link)
        pairs |= {(i, j), (j, i)}
    ends = np.array(sorted(pairs), dtype=int).reshape(-1, 2).T
    group = connected_components(coo_array((np.ones(len(pairs)), tuple(ends)), shape=(len(names),) * 2).tocsr())[1]
    if apart := [name for name, label in zip(names, group, strict=True) if label != group[0]]:
        raise InputError(f"links: no path leads from {names[0]!r} to {', '.join(map(repr, apart))}")
    return {name: [names[j] for j in ends[1, ends[0] == i]] for i, name in enumerate(names)}


def _limits(model: Model, system: System, constraints: Any) -> Any:
    """The constraints, as a function of the model that has its biases and disturbances as parameters."""
    (g, table), full = stack(model, constraints), system.model
    rows = g(full.x, full.z, full.u, full.p[: len(model.parameters), 0])
    return Stacked(ca.Function("g", [full.x, full.z, full.u, full.p], [rows]), table)


def _local(system: System, own: list[int]) -> tuple[Model, dict[str, Any]]:
    """A node's model and tuning. After its own sensors come outputs that read ξ itself, for the consensus term."""
    model, nx = system.model, system.nx
    readings = model.output(model.x, model.z, model.u, model.p)
    state = [*ca.vertsplit(model.x), *(model.p[model.parameters.index(name)] for name in system.unknowns)]
    outputs = {model.outputs[i]: readings[i] for i in own}
    prefix = "consensus " + "." * max(map(len, model.outputs))  # longer than any name of the user's
    outputs |= {prefix + name: symbol for name, symbol in zip(system.names, state, strict=True)}
    # The node weights these outputs itself. This variance says nothing, should a restarted window fall back on it.
    R = np.diag(np.concatenate([np.zeros(len(own)), 1e16 * system.typical**2]))
    R[: len(own), : len(own)] = system.R[np.ix_(own, own)]
    unknowns = {
        name: Unknown(sd=np.sqrt(system.P0[i, i]), drift=np.sqrt(system.Q[i, i]), value=system.mean[i])
        for i, name in enumerate(system.unknowns, nx)
    }
    tuning = {"dt": system.dt, "x0": system.mean[:nx], "P0": system.P0, "Q": system.Q[:nx, :nx], "R": R}
    return model.replace(y=outputs), {**tuning, "estimate": unknowns, "bounds": system.bounds}
