"""One estimator of a network, and the messages that it takes and gives."""

from collections.abc import Sequence
from time import perf_counter
from typing import Any, NamedTuple

from mhe._base.checks import Array
from mhe._base.priors import Gaussian
from mhe._window.constraints import Stacked
from mhe.estimator import detached
from mhe.models.model import Model
from mhe.moving_horizon import MHE

# The name of a node's method, followed by its arguments.
Call = tuple[Any, ...]


class Reply(NamedTuple):
    """`result` is that of the last call. `belief` is the node's estimate of the present, with or without readings.

    `reach` is how far back its window goes, and `seconds` the time that the calls took.
    """

    result: Any
    belief: Gaussian
    reach: float
    seconds: float
    inaccurate: bool
    checkpoint: dict[str, Any] | None


class Node(MHE):
    """An MHE that answers calls. Its clock is its own, and the network reports its failures."""

    def __init__(self, model: Model, limits: Stacked, **arguments: Any) -> None:
        super().__init__(model, constraints=limits, recover=False, **arguments)
        self._guarded = False

    def keep(self) -> Any:
        """A copy from which `give_back` undoes any number of calls."""
        return self._begin_call(), self._keep()

    def give_back(self, kept: Any) -> None:
        self._go_back(*kept)

    def move(self, u: Array, dt: float, end: Array) -> None:
        self._move_towards(u, None if dt == self.dt else dt, end)

    def serve(self, calls: Sequence[Call], checkpoint: bool) -> Reply:
        began, result = perf_counter(), None
        for method, *arguments in calls:
            result = getattr(self, method)(*arguments)
        belief, seconds = self.belief(), perf_counter() - began
        state = detached(self._snapshot()) if checkpoint else None
        return Reply(result, belief, self._t - self._window.t[0], seconds, self._warned_inaccurate, state)

    def belief(self) -> Gaussian:
        return self._belief()

    def load(self, state: dict[str, Any]) -> None:
        self._resume(state)

    def begin(self, prior: Gaussian) -> None:
        """Start again from a prior, with an empty window."""
        self._restart(self._t, prior, self._z, self._held, linearise=not self._feedthrough)
        self._mean[:], self._cov[:] = prior

    def _guard(self) -> None:
        """A node keeps no copy for a call of its own, since the network undoes all its nodes together."""

    def _undo(self, before: tuple[Any, ...]) -> None:
        """That is left to the network."""

    def _report(self, message: str) -> None:
        """The outcome travels to the network, which warns or raises where the user can see it."""

    def _warn_inaccurate(self) -> None:
        self._warned_inaccurate = True
