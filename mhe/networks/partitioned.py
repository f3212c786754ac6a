"""Partition-based distributed MHE: an estimator for each unit of a plant."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from mhe._base import checks
from mhe._base.checks import Array
from mhe._base.errors import InputError, LateReadingError
from mhe._base.results import Layout, Outcome
from mhe._window.constraints import stack
from mhe._window.problem import Objective
from mhe.models.simulation import whole_periods
from mhe.models.system import System
from mhe.networks import flowsheet
from mhe.networks.flowsheet import Unit
from mhe.networks.network import Member, Network, named
from mhe.networks.node import Call
from mhe.networks.unit_node import Doubt, UnitNode
from mhe.solvers import Solver, SolverName


class _Feed(NamedTuple):
    """The `variables` of unit `source`, with their bounds, that are the `inputs` of another."""

    source: str
    variables: Any
    inputs: Any
    lower: Array
    upper: Array


class _Wiring(NamedTuple):
    """Where a unit's `size` inputs come from: those in `own` are the network's inputs `given`, and the rest are fed."""

    size: int
    own: Any
    given: Any
    feeds: list[_Feed]
    feedthrough: bool


class PartitionedMHE(Network):
    """Each of `units` has its own MHE, which takes its neighbours' estimates and covariances as coupled inputs.

    The common calls work on `model`, the whole plant with names such as "reactor.T", and `P` is block diagonal.
    `mhe.MHE(network.model, **network.tuning)` is the centralised estimator. In continuous time, the units agree on
    their streams over each interval in `forecasts` rounds; 0 holds them at their last estimates. With a Dask `client`,
    each unit's estimator lives on a worker, and counts as silent if it takes more than `timeout` seconds to answer.

    `tuning` leaves out the units' losses and constraints. A coupled input is held at the mean of the neighbour's
    estimate and its forecast. A neighbour's error is not white, so each unit predicts with a bound that holds for any
    correlation:

        A P Aᵀ/ω₀ + Σ Bⱼ Pⱼ Bⱼᵀ/ωⱼ + Q        the weights ω sum to 1, and minimise its scaled trace

    The noises of different units must be independent. Where a sensor depends on a coupled input, the neighbour's
    covariance is added to R, as if it were independent.
    """

    def __init__(
        self,
        units: Mapping[str, Unit],
        *,
        dt: float | None = None,
        horizon: int = 10,
        solver: SolverName | Solver = "sqp",
        objective: Objective | None = None,
        arrival: Any = "ekf",
        discretization: Any = "collocation",
        forecasts: int = 2,
        interpolate: bool | Sequence[str] = False,
        client: Any = None,
        timeout: float = 30.0,
        on_failure: str = "warn",
        timing: bool = False,
    ) -> None:
        units = named("units", units, "mhe.Unit(...)")
        self._forecasts = checks.whole("forecasts", forecasts, maximum=100)
        shared = {
            "horizon": horizon,
            "solver": solver,
            "objective": objective,
            "arrival": arrival,
            "discretization": discretization,
        }
        systems = {}
        for name, unit in units.items():
            if "." in name or not isinstance(unit, Unit):
                raise InputError(f"units[{name!r}]: expected an mhe.Unit under a name without a dot, got {unit!r:.80}")
            try:
                systems[name] = _system(unit, dt, shared)
                self._check(systems[name])
            except InputError as error:
                raise InputError(f"units[{name!r}]: {error}") from error
        feeds = flowsheet.sources(units, systems)
        model, self.tuning = flowsheet.join(systems, feeds)
        self.tuning |= {} if interpolate is False else {"interpolate": interpolate}
        whole = System(model, **self.tuning)
        places = [
            {label: i for i, label in enumerate(labels)}
            for labels in (whole.names, model.outputs, model.algebraics, model.inputs)
        ]
        members, self._wiring = {}, {}
        for name, system in systems.items():
            own = system.model
            free = [label for label in own.inputs if label not in feeds[name]]
            variables, sensors, algebraics, given = (
                np.array([place[f"{name}.{label}"] for label in labels], dtype=int)
                for place, labels in zip(places, (system.names, own.outputs, own.algebraics, free), strict=True)
            )
            fed = _feeds(own.inputs, feeds[name], systems)
            layout = Layout(own.states, system.unknowns, own.algebraics, own.outputs)
            ramps = [label for label in free if f"{name}.{label}" in whole.drive.interpolated]
            build = _builder(name, units[name], {**shared, "dt": dt, "interpolate": ramps})
            members[name] = Member(build, layout, variables, sensors, algebraics, [f.source for f in fed])
            positions = np.array([own.inputs.index(label) for label in free], dtype=int)
            self._wiring[name] = _Wiring(system.nu, positions, given, fed, system.node.uses_input)
        super().__init__(whole, members, client, timeout, on_failure, timing)
        self._sources = list(dict.fromkeys(source for member in members.values() for source in member.neighbours))

    def _predict(self, held: Array, dt: float) -> None:
        # Neighbours exchange estimates once a period, however long the gap between readings.
        discrete = self.model.discrete
        steps = whole_periods("dt", dt, self.dt) if discrete else max(1, ceil(dt / self.dt - 0.25))
        for _ in range(steps):
            means = self._means() if discrete else self._midpoints(held, dt / steps)
            moves: dict[str, Call] = {
                name: ("advance", *self._interval(name, held, means, dt / steps), self._doubts(name))
                for name in self._members
            }
            self._move_all(moves, dt / steps)
            held = self._drive.later(held, dt / steps)

    def _interval(self, name: str, held: Array, means: Mapping[str, Array], dt: float) -> tuple[Array, float, Array]:
        """A unit's inputs at the start of an interval, its length, and those at its end."""
        return self._inputs_of(name, held, means), dt, self._inputs_of(name, self._drive.later(held, dt), means)

    def _midpoints(self, held: Array, dt: float) -> dict[str, Array]:
        """Each unit's mean over the coming interval. Holding coupled inputs there makes the splitting second order."""
        means = self._means()
        for _ in range(self._forecasts):
            ends = self._round({name: ("look_ahead", *self._interval(name, held, means, dt)) for name in self._sources})
            means = self._means()
            means |= {name: (means[name] + end) / 2 for name, end in ends.items()}
        return means

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        arguments, options = super()._arguments()
        units = arguments[0] if arguments else options["units"]
        units = {name: replace(unit, constraints=stack(unit.model, unit.constraints)) for name, unit in units.items()}
        return (), {**options, "units": units}

    def _settings(self) -> dict[str, Any]:
        return {**super()._settings(), "forecasts": self._forecasts}

    def _update(self, y: Array, u: Array) -> Outcome:
        means, calls = self._means(), {}
        for name, member in self._members.items():
            direct = self._wiring[name].feedthrough
            own, doubts = (self._inputs_of(name, u, means), self._doubts(name)) if direct else (None, [])
            calls[name] = ("take", y[member.sensors], own, doubts)
        return self._assemble(calls)

    def _update_late(self, y: Array, u: Array | None, t: float, sides: Array | None) -> Outcome:
        ago = self._t - t
        if u is not None:
            raise InputError("u: in a network a late reading uses the input that was held at its time; leave u out")
        if self.model.discrete and ago > 0.25 * self.dt:
            whole_periods("t", ago, self.dt)
        for name, member in self._members.items():
            reach = self._reaches[name]
            if not np.isnan(y[member.sensors]).all() and ago > reach + self._time_tolerance():
                raise LateReadingError(
                    f"t: the reading from {t:g} is older than the window of {name!r}, which starts at "
                    f"{self._t - reach:g}, so it was not used; a longer horizon would reach it"
                )
        calls = {name: ("take_late", y[member.sensors], ago) for name, member in self._members.items()}
        return self._phase("update", self._assemble)(calls)

    def _assemble(self, calls: Mapping[str, Call]) -> Outcome:
        outcome = self._collect(calls)
        at_bound, rejected = [], []
        for name, member in self._members.items():
            estimate, variables = self.estimates[name], member.variables
            self._mean[variables], self._z[member.algebraics] = estimate.mean, estimate.z
            self._cov[variables[:, None], variables] = estimate.cov
            at_bound += [f"{name}.{label}" for label in estimate.at_bound]
            rejected += [f"{name}.{label}" for label in estimate.rejected]
        return replace(outcome, at_bound=tuple(at_bound), rejected=tuple(rejected))

    def _means(self) -> dict[str, Array]:
        return {name: belief.mean for name, belief in self._beliefs.items()}

    def _inputs_of(self, name: str, given: Array, means: Mapping[str, Array]) -> Array:
        wiring = self._wiring[name]
        u = np.empty(wiring.size)
        u[wiring.own] = self._drive.inputs(given)[wiring.given]
        for feed in wiring.feeds:
            u[feed.inputs] = means[feed.source][feed.variables]
        return u

    def _doubts(self, name: str) -> list[Doubt]:
        doubts = []
        for feed in self._wiring[name].feeds:
            mean, cov = self._beliefs[feed.source]
            mean, cov = mean[feed.variables], cov[feed.variables[:, None], feed.variables]
            spread, above, below = np.sqrt(np.abs(cov.diagonal())), feed.upper - mean, mean - feed.lower
            moves = np.where(above >= below, np.minimum(spread, above), -np.minimum(spread, below))
            doubts.append(Doubt(feed.inputs, cov, moves))
        return doubts


def _system(unit: Unit, dt: float | None, shared: dict[str, Any]) -> System:
    """A unit's system, once its options and constraints have been checked."""
    if not isinstance(unit.options, Mapping):
        raise InputError(f"options: expected a dict with some of {', '.join(shared)}, got {unit.options!r:.80}")
    checks.by_name("options", unit.options, list(shared), None)
    system = System(unit.model, dt=dt, **unit.tuning())
    stack(unit.model, unit.constraints)
    return system


def _builder(name: str, unit: Unit, shared: dict[str, Any]) -> Any:
    """A call that builds a unit's node in any process."""
    arguments = {**shared, **unit.options, **unit.tuning(), "loss": unit.loss}
    return partial(_build, name, unit.model, stack(unit.model, unit.constraints), arguments)


def _build(name: str, model: Any, limits: Any, arguments: dict[str, Any]) -> UnitNode:
    try:
        return UnitNode(model, limits, **arguments)
    except InputError as error:
        raise InputError(f"units[{name!r}]: {error}") from error


def _feeds(
    inputs: tuple[str, ...], coupled: Mapping[str, tuple[str, str]], systems: Mapping[str, System]
) -> list[_Feed]:
    feeds = []
    for source in dict.fromkeys(other for other, _ in coupled.values()):
        system = systems[source]
        pairs = [(system.names.index(v), inputs.index(own)) for own, (other, v) in coupled.items() if other == source]
        variables, positions = np.array(pairs).T
        feeds.append(_Feed(source, variables, positions, system.lower[variables], system.upper[variables]))
    return feeds
