"""What the two kinds of network share: rounds of calls, silent nodes, each node's results, and checkpoints."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from math import inf
from typing import Any, NamedTuple, Self

import numpy as np

from mhe._base import checks, signals
from mhe._base.checks import Array
from mhe._base.errors import InputError, unknown_name
from mhe._base.priors import Gaussian
from mhe._base.readings import Record
from mhe._base.results import Estimate, History, Layout, Outcome
from mhe._calls.offers import Offer
from mhe.estimator import Estimator
from mhe.models.system import System
from mhe.networks.exchange import Exchange
from mhe.networks.node import Call, Node, Reply

# A node that has missed more calls than this starts again from its last estimate, so that memory stays bounded.
LONGEST_BACKLOG = 3000


class Member(NamedTuple):
    """How to build a node, and where its variables, sensors and algebraic variables lie among the network's."""

    build: Callable[[], Node]
    layout: Layout
    variables: Any
    sensors: Any
    algebraics: Any
    neighbours: Sequence[str]


class Network(Estimator):
    """`estimates` holds each node's last `Estimate`, and `histories` its `History` from the last `run`."""

    _offers = Offer.INTERPOLATION
    # What a round changes, beside the nodes and the result.
    _RECORDS = ("estimates", "histories", "_beliefs", "_reaches", "_seconds", "_silent", "_missed")

    def __init__(
        self, system: System, members: dict[str, Member], client: Any, timeout: float, on_failure: str, timing: bool
    ) -> None:
        super().__init__(system, on_failure=on_failure, timing=timing)
        self.timeout = timeout
        self.estimates: dict[str, Estimate] = {}
        self.histories: dict[str, History] = {}
        self._members = members
        self._noise = {name: system.Q[np.ix_(m.variables, m.variables)] for name, m in members.items()}
        self._beliefs: dict[str, Gaussian] = {}
        self._reaches: dict[str, float] = {}
        self._seconds = dict.fromkeys(members, 0.0)
        self._silent: set[str] = set()
        self._missed: set[str] = set()  # silent in any round since the last estimate
        self._closed = False
        self._exchange = _exchange({name: member.build for name, member in members.items()}, client)
        self._node_settings = self._round(dict.fromkeys(members, ("_settings",)), patient=True)
        if self._silent:
            raise InputError("client: the cluster lost its workers while the nodes were being built")
        self._seconds = dict.fromkeys(members, 0.0)

    @property
    def timeout(self) -> float:
        """The seconds to wait for a worker in one round. It can be changed at any time."""
        return self._timeout

    @timeout.setter
    def timeout(self, seconds: float) -> None:
        self._timeout = checks.scalar("timeout", seconds, above=0)

    @property
    def silent(self) -> tuple[str, ...]:
        """The nodes that did not answer their last call."""
        return tuple(name for name in self._members if name in self._silent)

    @property
    def workers(self) -> dict[str, str | None]:
        """The address of each node's Dask worker; None in this process, or while it has none."""
        return self._exchange.workers()

    def disconnect(self, node: str) -> None:
        """Make a node silent, as if its link were down. Its readings wait for it."""
        self._exchange.lines[self._named(node)].connected = False

    def reconnect(self, node: str) -> None:
        """Let a disconnected node catch up at the next call."""
        self._exchange.lines[self._named(node)].connected = True

    def close(self) -> None:
        """Free the nodes. The client stays open."""
        self._closed = True
        self._exchange.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: Any) -> None:
        self.close()

    def _run(self, log: Record) -> History:
        rows, y = [(estimate, self.estimates) for estimate in self._replay(log)], log.y
        self.histories = {
            name: History.of([each[name] for _, each in rows], y[:, member.sensors])
            for name, member in self._members.items()
        }
        return History.of([estimate for estimate, _ in rows], y)

    def _screens(self) -> bool:
        return False  # each node screens its own readings

    def _defers_signals(self) -> bool:
        return True  # Ctrl-C must not part a task from its record, nor be lost in a node's model that C calls back

    def _keep(self) -> Any:
        records = {name: getattr(self, name).copy() for name in self._RECORDS}
        return self._values.copy(), self._trouble, self._monitor.copy(), records, self._exchange.keep()

    def _give_back(self, kept: Any) -> None:
        with signals.deferred():  # a second Ctrl-C would leave the nodes at different times
            self._values[:], self._trouble, monitor, records, nodes = kept
            self._monitor.load(monitor)
            vars(self).update(records)
            self._exchange.give_back(nodes)

    def _named(self, node: str) -> str:
        if not isinstance(node, str) or node not in self._members:
            raise unknown_name("node", node, self._members)
        return node

    def _ask(self, calls: Mapping[str, Call], checkpoint: bool = False, patient: bool = False) -> dict[str, Reply]:
        if self._closed:
            raise InputError("this network has been closed; build a new one, and restore it from a checkpoint")
        for name in self._silent:
            if self._exchange.backlog(name) > LONGEST_BACKLOG:
                self._exchange.reset(name, ("begin", self._beliefs[name]))
        replies = self._exchange.round(calls, inf if patient else self._timeout, checkpoint)
        self._silent = (self._silent | calls.keys()) - replies.keys()
        self._missed |= self._silent
        for name, reply in replies.items():
            self._beliefs[name], self._reaches[name] = reply.belief, reply.reach
            if reply.inaccurate:
                self._warn_inaccurate()
        return replies

    def _round(self, calls: Mapping[str, Call], patient: bool = False) -> dict[str, Any]:
        """The results of the nodes that answer."""
        replies = self._ask(calls, patient=patient)
        for name, reply in replies.items():
            self._seconds[name] += reply.seconds
        return {name: reply.result for name, reply in replies.items()}

    def _move_all(self, calls: Mapping[str, Call], dt: float) -> None:
        """A round that moves time on. A silent node's last estimate is held, and grows less certain."""
        self._round(calls)
        for name in self._silent:
            mean, cov = self._beliefs[name]
            self._beliefs[name] = Gaussian(mean, cov + self._noise[name] * (dt / self.dt))

    def _collect(self, calls: Mapping[str, Call]) -> Outcome:
        """A round of updates. Sets `estimates` and the innovations, and sums up how the nodes fared."""
        before, self._seconds = self._seconds, dict.fromkeys(self._members, 0.0)
        results, estimates = self._round(calls), {}
        for name, member in self._members.items():
            values, outcome = results[name] if name in results else self._held_estimate(name)
            if outcome.ok and (unheard := [other for other in member.neighbours if other in self._missed]):
                outcome = replace(outcome, note=_joined([outcome.note, f"no news from {', '.join(unheard)}"]))
            estimates[name] = estimate = Estimate(member.layout, self._t, values, outcome)
            if self._stopwatch:
                estimate.timing = {"update": self._seconds[name], "predict": before[name]}
            self._innovation[member.sensors] = estimate.innovation
            self._innovation_cov[member.sensors[:, None], member.sensors] = estimate.innovation_cov
        self.estimates, self._seconds, self._missed = estimates, dict.fromkeys(self._members, 0.0), set()
        outcomes = {name: estimate.outcome for name, estimate in estimates.items()}
        ok = all(outcome.ok for outcome in outcomes.values())
        notes = [f"{name}: {outcome.note}" for name, outcome in outcomes.items() if outcome.note and outcome.ok == ok]
        doubt = _joined([f"{name}: {outcome.doubt}" for name, outcome in outcomes.items() if outcome.doubt])
        self._watch.observed = True  # each node watches its own sensors
        return Outcome(ok, _joined(notes), max(outcome.iterations for outcome in outcomes.values()), doubt=doubt)

    def _held_estimate(self, name: str) -> tuple[Array, Outcome]:
        """What stands in for a node that gave no estimate in this round."""
        member, (mean, cov) = self._members[name], self._beliefs[name]
        layout = member.layout
        values = np.zeros(layout.size)
        values[layout.mean], values[layout.cov], values[layout.z] = mean, cov.ravel(), self._z[member.algebraics]
        values[layout.innovation] = np.nan
        values[layout.innovation_cov] = self.system.R[np.ix_(member.sensors, member.sensors)].ravel()
        return values, Outcome(False, "silent, so its last estimate is held")

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        arguments, options = super()._arguments()
        if options.get("client") is not None:
            raise InputError("client: a network on a cluster cannot be copied; build another, and use save and restore")
        return arguments, options

    def _settings(self) -> dict[str, Any]:
        return {**super()._settings(), **{f"node {name}": own for name, own in self._node_settings.items()}}

    def _state(self) -> dict[str, Any]:
        missed, kept = set(self._missed), self._keep()
        try:
            # A node that has been silent catches up in this round, which may run the user's plug-ins.
            replies = self._threaded(self._ask)(dict.fromkeys(self._members, ("belief",)), True)
        except BaseException:
            self._give_back(kept)
            raise
        self._missed = missed
        state: dict[str, Any] = {"missed": sorted(missed)}
        for i, name in enumerate(self._members):
            state[f"{i}.mean"], state[f"{i}.cov"] = self._beliefs[name]
            own = replies[name].checkpoint if name in replies else None
            state |= {f"{i}.node.{key}": value for key, value in (own or {}).items()}
        return state

    def _load(self, state: dict[str, Any]) -> None:
        nodes: dict[str, dict[str, Any]] = {}
        for key, value in state.items():
            number, found, rest = key.partition(".node.")
            if found:
                nodes.setdefault(number, {})[rest] = value
        for i, name in enumerate(self._members):
            self._beliefs[name] = belief = Gaussian(state[f"{i}.mean"], state[f"{i}.cov"])
            # A node that was silent at the time has only its last estimate in the file.
            self._exchange.reset(name, ("load", nodes[str(i)]) if str(i) in nodes else ("begin", belief))
        self._ask(dict.fromkeys(self._members, ("belief",)), patient=True)
        self._missed, self.estimates = set(state["missed"]), {}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self._members)} nodes, {self.model!r}, dt={self.dt:g}; t = {self._t:g})"


def named(argument: str, nodes: Any, what: str) -> dict[str, Any]:
    """A checked, non-empty dict by node name."""
    if not isinstance(nodes, Mapping) or not nodes or not all(isinstance(name, str) and name for name in nodes):
        raise InputError(f"{argument}: expected a dict of name: {what}, got {nodes!r:.80}")
    return dict(nodes)


def _joined(notes: Sequence[str]) -> str:
    shown = [note for note in notes if note]
    return "; ".join(shown[:5] + ([f"and {len(shown) - 5} more"] if len(shown) > 5 else []))


def _exchange(builds: dict[str, Callable[[], Node]], client: Any) -> Exchange:
    if client is None:
        return Exchange(builds)
    try:
        from mhe.networks.cluster import ClusterExchange
    except ImportError as error:
        raise InputError("client: running on a cluster needs Dask; install mhe[dask]") from error
    return ClusterExchange(builds, client)
