"""The same exchange on a Dask cluster: each node lives on a worker, and comes back elsewhere if that is lost.

A round is one ordinary task a worker. The client holds each node's last checkpoint as the first call of its journal,
so a node is restarted by building it and sending the whole journal again. Rounds are undone in the same way, with the
journal as it was before them.
"""

import asyncio
import threading
import weakref
from collections import Counter
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError, wait
from concurrent.futures import Future as Answer
from contextlib import suppress
from math import isinf
from time import monotonic, sleep
from typing import Any, NamedTuple
from uuid import uuid4

from distributed import Client, Future, KilledWorker, fire_and_forget

from mhe._base.errors import EstimationError, InputError
from mhe.networks.exchange import Exchange
from mhe.networks.node import Call, Node, Reply

CALLS_BETWEEN_CHECKPOINTS = 60
# A node that crashes its process would otherwise bring down one worker after another.
MOST_RESTARTS = 3
FIRST_LOOK_SECONDS = 0.25
# A round without a deadline waits for any task that is under way, but only this long for a cluster without workers.
LONGEST_VACANCY_SECONDS = 60.0

# On a worker: the nodes that live there, by network and name. CasADi cannot build functions in two threads at once.
_resident: dict[str, dict[str, Node]] = {}
_lock = threading.Lock()


class Order(NamedTuple):
    build: Callable[[], Node] | None
    calls: list[Call]
    checkpoint: bool


class Flight(NamedTuple):
    """A task under way, its result as it reaches the client, and the length of each node's journal when it left."""

    future: Future
    answer: Answer[dict[str, Reply]]
    sent: dict[str, int]


def _serve(network: str, orders: dict[str, Order]) -> dict[str, Reply]:
    """Runs on a worker. A node that should be here and is not, as after a restart, is left out of the result."""
    with _lock:
        nodes = _resident.setdefault(network, {})
        nodes.update({name: order.build() for name, order in orders.items() if order.build})
        return {name: nodes[name].serve(o.calls, o.checkpoint) for name, o in orders.items() if name in nodes}


def _forget(network: str) -> None:
    with _lock:
        _resident.pop(network, None)


def _release(client: Client, network: str, used: set[str], flights: dict[str, Flight]) -> None:
    if client.status != "running":
        return
    for flight in flights.values():
        flight.future.release()
    for worker in used:
        # Not pinned for good, or the task would wait for ever on a worker that has gone.
        fire_and_forget(client.submit(_forget, network, workers=[worker], allow_other_workers=True, pure=False))


def _fetch(future: Future) -> Answer[dict[str, Reply]]:
    """Dask's `result(timeout)` cancels its transfer, and at the wrong moment that breaks every later one of the client.

    So the transfer runs on in the client's own loop. Releasing the future ends it.
    """

    async def result() -> Any:
        return await future

    return asyncio.run_coroutine_threadsafe(result(), future.client.loop.asyncio_loop)


class _Parcel:
    """Keeps Dask from searching the arguments for futures, and from rebuilding their tuples."""

    def __init__(self, network: str, orders: dict[str, Order]) -> None:
        self.network, self.orders = network, orders

    def serve(self) -> dict[str, Reply]:
        return _serve(self.network, self.orders)


class ClusterExchange(Exchange):
    def __init__(self, builds: Mapping[str, Callable[[], Node]], client: Any) -> None:
        if not isinstance(client, Client) or client.asynchronous or client.status != "running":
            raise InputError(f"client: expected a running, synchronous dask.distributed Client, got {client!r:.80}")
        if not client.nthreads():
            raise InputError("client: the cluster has no workers; start some, and call client.wait_for_workers(1)")
        super().__init__(builds)
        self._client, self._id = client, uuid4().hex
        self._homes: dict[str, str] = {}
        self._flights: dict[str, Flight] = {}
        self._restarts: Counter[str] = Counter()
        self._used: set[str] = set()
        self._waited_in_vain, self._rounds = False, 0
        self._finalizer = weakref.finalize(self, _release, client, self._id, self._used, self._flights)
        self._finalizer.atexit = False

    def reset(self, name: str, call: Call) -> None:
        super().reset(name, call)
        self._rounds += 1
        if flight := self._flights.get(self._homes.get(name, "")):
            # Its worker is stuck, so the node starts again on another.
            flight.sent.pop(name, None)
            del self._homes[name]

    def keep(self) -> Any:
        return self._journals(), self._rounds

    def give_back(self, kept: Any) -> None:
        """No worker need answer for this: each node goes back to its checkpoint at its next call."""
        journals, rounds = kept
        if rounds == self._rounds:
            return
        for name, journal in journals.items():
            self.lines[name].journal, self.lines[name].served = journal, 0
        for flight in self._flights.values():
            flight.sent.clear()

    def round(self, calls: Mapping[str, Call], timeout: float, checkpoint: bool) -> dict[str, Reply]:
        self._rounds += 1
        return super().round(calls, timeout, checkpoint)

    def workers(self) -> dict[str, str | None]:
        return {name: self._homes.get(name) for name in self.lines}

    def close(self) -> None:
        self._finalizer()
        self._flights.clear()
        self._homes.clear()

    def _deliver(self, names: list[str], checkpoint: bool, timeout: float) -> dict[str, Reply]:
        if self._client.status != "running":
            raise EstimationError(f"the Dask client is {self._client.status}, so the nodes cannot be reached")
        deadline = monotonic() + timeout
        # A worker that was late in an earlier round holds up no later one, until it has answered.
        for worker, flight in list(self._flights.items()):
            if flight.answer.done() or worker not in self._client.nthreads():
                self._land(worker, min(deadline, monotonic() + 4 * FIRST_LOOK_SECONDS))
        replies: dict[str, Reply] = {}
        while waiting := [name for name in names if name not in replies]:
            workers = self._dispatch(waiting, checkpoint)
            replies |= self._land_all(workers, deadline)
            if monotonic() >= deadline or not (workers or self._await_worker(waiting, deadline)):
                break
        return replies

    def _await_worker(self, names: list[str], deadline: float) -> bool:
        """Wait while some of these nodes have nowhere to go, as when the last worker restarts. True once they have."""
        if all(name in self._homes for name in names):
            return False
        if isinf(deadline):
            deadline = monotonic() + LONGEST_VACANCY_SECONDS
        while not (workers := self._client.nthreads()):
            # Like a late worker, an empty cluster holds up one round only.
            if self._waited_in_vain or monotonic() >= deadline:
                self._waited_in_vain = True
                return False
            sleep(min(FIRST_LOOK_SECONDS, max(deadline - monotonic(), 0)))
        return any(worker not in self._flights for worker in workers)

    def _dispatch(self, names: list[str], checkpoint: bool) -> list[str]:
        """Send one task to each free worker that holds some of these nodes, and return those workers."""
        homeless = {name for name in names if name not in self._homes}
        if homeless:
            self._place([name for name in names if name in homeless])
        orders: dict[str, dict[str, Order]] = {}
        for name in names:
            line, worker = self.lines[name], self._homes.get(name)
            if worker is not None and worker not in self._flights:
                # Only a checkpoint takes a node that has served calls back to where its journal starts.
                due = checkpoint or len(line.journal) > CALLS_BETWEEN_CHECKPOINTS or line.journal[0][0] != "load"
                build = line.build if name in homeless else None
                orders.setdefault(worker, {})[name] = Order(build, line.journal[line.served :], due)
        for worker, own in orders.items():
            future = self._client.submit(_Parcel.serve, _Parcel(self._id, own), workers=[worker], pure=False)
            sent = {name: len(self.lines[name].journal) for name in own}
            self._flights[worker] = Flight(future, _fetch(future), sent)
        return list(orders)

    def _place(self, names: list[str]) -> None:
        free = sorted(worker for worker in self._client.nthreads() if worker not in self._flights)
        load = Counter(self._homes.values())
        for name in names if free else ():
            self._homes[name] = worker = min(free, key=load.__getitem__)
            self._used.add(worker)
            self._waited_in_vain = False
            self.lines[name].served = 0
            load[worker] += 1

    def _land_all(self, workers: list[str], deadline: float) -> dict[str, Reply]:
        """A node's error waits for the other workers, which would otherwise seem late in the next round."""
        errors: list[BaseException] = []
        replies: dict[str, Reply] = {}
        for worker in workers:
            try:
                replies |= self._land(worker, deadline)
            except Exception as error:  # noqa: BLE001 (the first is raised below, as it would be in one process)
                errors.append(error)
        if errors:
            raise errors[0]
        return replies

    def _land(self, worker: str, deadline: float) -> dict[str, Reply]:
        """Wait for a worker's task. Without a reply, the task is either still under way or its nodes are homeless."""
        flight, look = self._flights[worker], FIRST_LOOK_SECONDS
        while not wait([flight.answer], min(look, max(deadline - monotonic(), FIRST_LOOK_SECONDS))).done:
            if worker not in self._client.nthreads():
                break
            if monotonic() >= deadline:
                return {}
            look = min(2 * look, 8.0)
        del self._flights[worker]
        replies: dict[str, Reply] = {}
        if flight.sent and flight.answer.done():  # nobody wants the result of calls that have been undone
            with suppress(KilledWorker, CancelledError):
                replies = flight.answer.result()
        flight.future.release()
        for name, count in flight.sent.items():
            self._record(name, count, replies.get(name))
        return {name: replies[name] for name in flight.sent if name in replies}

    def _record(self, name: str, count: int, reply: Reply | None) -> None:
        line = self.lines[name]
        if reply is None:
            del self._homes[name]
            self._restarts[name] += 1
            if self._restarts[name] > MOST_RESTARTS:
                raise EstimationError(f"node {name!r} has lost its worker {self._restarts[name]} times in a row")
            return
        self._restarts[name], line.served = 0, count
        if reply.checkpoint is not None:
            line.journal, line.served = [("load", reply.checkpoint), *line.journal[count:]], 1
