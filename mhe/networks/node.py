"""One estimator of a network, and the messages that it takes and gives."""

from collections.abc import Sequence
from time import perf_counter
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from mhe._base.checks import Array
from mhe._base.priors import Gaussian
from mhe._window import constraints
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


def portable(model: Model, given: Any) -> tuple[ca.Function, Array]:
    """Constraints as a function and its limits. CasADi can send functions to a worker, but not expressions."""
    return constraints.stack(model, [] if given is None else given if isinstance(given, list | tuple) else [given])


class Node(MHE):
    """An MHE that answers calls. Its clock is its own, and the network reports its failures."""

    def __init__(self, model: Model, limits: tuple[ca.Function, Array], **arguments: Any) -> None:
        g, table = limits
        rows = ca.vertsplit(g(model.x, model.z, model.u, model.p)) if table.size else []
        given = [
            constraints.Constraint(row, lower, upper, 1 / softness if softness else None)
            for row, (lower, upper, softness) in zip(rows, table.T.tolist(), strict=True)
        ]
        super().__init__(model, constraints=given, recover=False, **arguments)
        self._guarded = False

    def keep(self) -> Any:
        """A copy from which `give_back` undoes any number of calls."""
        return self._begin_call(), self._keep()

    def give_back(self, kept: Any) -> None:
        before, self._kept_state = kept
        self._undoable = True
        super()._undo(before)

    def serve(self, calls: Sequence[Call], checkpoint: bool) -> Reply:
        began, result = perf_counter(), None
        for method, *arguments in calls:
            result = getattr(self, method)(*arguments)
        belief, seconds = self.belief(), perf_counter() - began
        state = self._snapshot() if checkpoint else None
        state = state and {key: np.copy(v) if isinstance(v, np.ndarray) else v for key, v in state.items()}
        return Reply(result, belief, self._t - self._window.t[0], seconds, self._warned_inaccurate, state)

    def belief(self) -> Gaussian:
        window = self._window
        if window.marks.read or not window.marks.linearised:
            return Gaussian(self._mean.copy(), self._cov.copy())
        return Gaussian(window.x[-1].copy(), window.sweep.cov[-1].copy())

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
