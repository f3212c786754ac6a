"""The one owner of the window's data. _engine/window.c has the operations that an ordinary sample needs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from mhe._base.checks import Array
from mhe._base.priors import Gaussian, Mixture
from mhe._window.columns import ADDED, IN_GAP, SAME_WHITENER
from mhe._window.table import Table

# T (ny, ny), from which of the readings are present.
Whitener = Callable[[Any], Array]


class Window(Table):
    """A table, with the operations that change it."""

    @property
    def reported(self) -> Array:
        """`y`, with the limits in place of their stand-ins."""
        return np.where(self.side, self.limit, self.y)

    @property
    def numbers(self) -> Array:
        """`y`, with NaN in place of the stand-ins."""
        return np.where(self.side, np.nan, self.y)

    def takes(self, k: int, y: Array) -> bool:
        """Whether node k can take these readings: it has none from their sensors, and none under another R."""
        own = self.problem.whitener(~np.isnan(self.y[k]))
        alike = np.abs(own - self.whiten[k]) <= SAME_WHITENER * own.diagonal()[:, None]
        return bool(np.isnan(self.y[k] + y).all() and alike.all())

    # The nodes

    def restart(self, t: float, prior: Gaussian, z: Array, u: Array) -> None:
        """Begin again from one node without readings. If that takes the last node's place, the rest are remembered."""
        marks, own, z, u = self.marks, self._own, z.copy(), u.copy()
        self.end_challenge()
        continued = bool(t == own.t[-1])
        marks.past = min(marks.past + marks.count - 1, self.memory) * continued
        marks.first = (marks.first + marks.count - 1) * continued
        self._set_prior(prior)
        marks.count, marks.extras = 1, 0
        for name in (
            "read",
            "linearised",
            "constrained",
            "slid",
            "holding",
            "challenging",
            "lag",
            "leap",
            "kept",
            "inside_wait",
        ):
            setattr(marks, name, 0)
        self._rows()[0, : len(self.blank)] = self.blank
        own.t[0], own.z[0], own.u[0] = t, z, u
        self.seed(0, self.prior.mean)

    def add_node(self, t: float, dt: float, held: Array, noise: Array | None = None, in_gap: bool = False) -> None:
        """Append a node at time t, after an interval whose Q is `noise`; by default the system's."""
        own, system, k = self._own, self.problem.system, self.count - 1
        self._open_row(k + 1)
        own.dt[k], own.held[k], own.steps[k] = dt, held, 0
        own.noise[k] = system.noise(dt, own.x[k], own.z[k], held) if noise is None else noise
        own.t[-1], own.u[-1], own.z[-1] = t, system.drive.later(held, dt), own.z[k]
        own.extra[-1], self.marks.read = IN_GAP * in_gap, False
        self.marks.extras += in_gap

    def insert_node(self, k: int, t: float, in_gap: bool = False) -> int:
        """Add an extra node at time t, in the interval after node k or at that node's own time. Returns its index."""
        own, new = self._own, k + 1
        self._open_row(new)
        self.marks.extras += 1
        self.end_challenge()
        before = t - own.t[k]
        share = before / own.dt[k] if before else 0.0
        own.t[new], own.extra[new], own.curved[k] = t, IN_GAP if in_gap else ADDED, 0
        own.dt[new], own.dt[k], own.steps[k] = own.dt[k] - before, before, 0
        own.noise[new], own.noise[k] = (1 - share) * own.noise[k], share * own.noise[k]
        own.held[new], own.z[new], own.x[new] = self.problem.system.drive.later(own.held[k], before), own.z[k], own.x[k]
        own.lower[new], own.upper[new] = own.lower[k], own.upper[k]
        if before:
            own.u[new], own.expected[new], own.diffusion[new] = own.held[new], np.nan, own.diffusion[new + 1]
        else:
            own.u[new], own.expected[new] = own.u[k], own.expected[k]
        return new

    def renew_noise(self, k: int) -> None:
        """Once interval k has been cut from a longer one, find the parts of its Q that do not grow with its length."""
        own, system = self._own, self.problem.system
        states, noises = slice(system.nx), system.noises
        own.noise[k, noises, noises] = system.Q[noises, noises]
        if own.diffusion[k + 1].any():
            whole = system.noise(float(own.dt[k]), own.x[k], own.z[k], own.held[k], own.diffusion[k + 1])
            own.noise[k, states, states] = whole[states, states]

    def reset(self, mean: Array, variances: Array) -> None:
        """Add a node at the present time, where some variables have an independent prior. NaN marks the others."""
        own, problem = self._own, self.problem
        new = self.insert_node(self.count - 1, float(own.t[-1]))
        own.fresh[new], own.noise[new - 1], self.marks.read = mean, np.diag(np.nan_to_num(variances)), False
        own.lower[new], own.upper[new] = problem.lower, problem.upper
        self.seed(new, np.where(np.isnan(mean), own.x[new], mean))

    def forget_past(self, wait: int = 0) -> None:
        """Keep a challenge from the nodes that have left, and from starting for so many updates."""
        self.end_challenge()
        self.marks.past, self.marks.challenging, self.marks.wait = 0, False, max(self.marks.wait, wait)

    def close_gap(self, k: int) -> int:
        """Remove the periods of the gap that the interval after node k belongs to. Returns the node before them."""
        own, first, last = self._own, k, k + 1
        while first and own.extra[first] == IN_GAP:
            first -= 1
        while own.extra[last] == IN_GAP:
            last += 1
        if removed := last - first - 1:
            own.dt[first], own.noise[first] = own.dt[first:last].sum(), own.noise[first:last].sum(axis=0)
            rows = self._rows()
            rows[first + 1 : -removed] = rows[last:]
            self.marks.count, self.marks.extras = self.marks.count - removed, self.marks.extras - removed
        return first

    def slide(self, prior: Gaussian | Mixture) -> None:
        """Drop the first node. `prior` is that of the next."""
        marks = self.marks
        self._set_prior(prior)
        marks.extras -= bool(self.extra[0])
        marks.past, marks.slid, marks.holding = min(marks.past + 1, self.memory), True, False
        marks.first, marks.count = marks.first + 1, marks.count - 1

    def set_time(self, t: float) -> None:
        """Move a window that has one node to time t."""
        self._own.t[0] = t

    # The data of a node

    def add_readings(self, k: int, y: Array, whitener: Whitener | None = None) -> None:
        """Give node k readings from sensors that it has none from. `whitener` replaces the problem's."""
        own = self._own
        np.copyto(own.y[k], y, where=~np.isnan(y))
        own.whiten[k] = (whitener or self.problem.whitener)(~np.isnan(own.y[k]))
        self.touch(k)

    def remove_readings(self, k: int) -> None:
        self._own.y[k], self._own.whiten[k], self._own.side[k] = np.nan, 0, 0
        self.touch(k)

    def add_limits(self, k: int, limits: Array, sides: Array, spread: Array) -> None:
        """Mark the readings of node k that stand in for limits. `spread` has their sensors' standard deviations."""
        own, beyond = self._own, (sides != 0) & ~np.isnan(self.y[k])
        for column, values in ((own.side, sides), (own.limit, limits), (own.limit_sd, spread)):
            column[k, beyond] = values[beyond]
        self.marks.settling = True

    def set_stand_ins(self, nodes: Any, sensors: Any, y: Array, spread: Array) -> None:
        """Replace some stand-ins, each given by its node and sensor, with their standard deviations."""
        self._own.y[nodes, sensors], self._own.whiten[nodes, sensors, sensors] = y, 1 / spread
        self.touch(int(nodes.min()))

    def set_drifts(self, variances: Array) -> None:
        """Replace the variances (count, m) of the noise that led to each node, for the variables that may jump.

        Those of the first node lie in the prior. NaN leaves one as it is.
        """
        rows = self.problem.jumping
        for cov, new in ((self.prior.cov, variances[0]), (self._own.noise[:-1], variances[1:])):
            cov[..., rows, rows] = np.where(np.isnan(new), cov[..., rows, rows], new)
        self.touch(0)

    def set_input(self, k: int, u: Array) -> None:
        """Change the input that node k's outputs see. They must then be evaluated again."""
        self._own.u[k], self._own.curved[k] = u, 0
        self.touch(k)

    def set_limits(self, nodes: int | slice, lower: Array, upper: Array) -> None:
        """Replace the bounds of ξ at some nodes."""
        n = self.problem.system.n
        self._own.lower[nodes, :n], self._own.upper[nodes, :n] = lower, upper

    def discount(self, share: float) -> None:
        """Multiply the whole cost so far by `share`."""
        own = self._own
        self.prior.cov[:] /= share
        own.noise[:-1] /= share
        own.whiten[:] *= np.sqrt(share)
        own.costate[:] *= share
        self.touch(0)

    def touch(self, k: int) -> None:
        """Note that the factors are out of date from node k's readings on."""
        self.marks.factored = min(self.marks.factored, k % self.marks.count)

    # The solution

    def seed(self, nodes: int | slice, x: Array) -> None:
        """Give nodes their first guess."""
        self._own.x[nodes] = self._clipped(nodes, x)

    def set_path(self, x: Array, costate: Array | float | None = None, z: Array | None = None) -> None:
        """Make x (count, n), clipped to the bounds, the solution."""
        self._own.x[:] = self._clipped(slice(None), x)
        if costate is not None:
            self._own.costate[:] = costate
        if z is not None:
            self._own.z[:] = z

    def keep_elements(self) -> None:
        """Count the intervals' elements as checked at the present solution."""
        self._own.checked_at[:-1] = self.x[:-1]

    def set_algebraic(self, k: int, z: Array) -> None:
        self._own.z[k] = z

    def set_reactions(self, reaction: Array | float) -> None:
        self._own.reaction[:] = reaction
        self.marks.constrained = bool(np.any(reaction))

    def set_weights(self, first: int, weight: Array) -> None:
        """Replace the readings' weights at the `len(weight)` nodes from `first`."""
        self._own.weight[first : first + len(weight)] = weight
        self.touch(first)

    def set_force(self, force: Array, offset: Array) -> None:
        self._own.force[:], self._own.offset[:], self.marks.mean_moved = force, offset, True

    def set_curved(self, curved: Array) -> None:
        self._own.curved[:] = curved

    def fit_prior(self, x: Array) -> None:
        """Under a mixture, make `prior` its local model at x."""
        if self.mixture is not None:
            self.prior.mean[:], self.prior.cov[:] = self.mixture.local(x)
            self.touch(0)

    def solution(self) -> Array:
        """A copy of the solution, for `return_to`."""
        return self._rows()[:, : self.solution_width].copy()

    def return_to(self, solution: Array) -> None:
        self._rows()[:, : self.solution_width] = solution
        self.set_reactions(self.reaction)
        self.touch(0)

    # What is recorded of a sample

    def expect(self, nodes: int | slice, readings: Array) -> None:
        self._own.expected[nodes] = readings

    def record_failure(self, fallback: Array) -> None:
        self._own.failed[-1], self._own.x[-1] = 1, self._clipped(-1, fallback)

    @contextmanager
    def first_nodes(self, kept: int) -> Iterator[None]:
        """See the window as it would be with only its first nodes."""
        count, self.marks.count = self.marks.count, kept
        try:
            yield
        finally:
            self.marks.count = count

    # The challenger's rows

    @property
    def rival(self) -> tuple[Array, Array]:
        return self.rival_mean, self.rival_cov

    @contextmanager
    def with_past(self) -> Iterator[None]:
        """See the remembered nodes in front of the window's own."""
        marks = self.marks
        first, count, past = marks.first, marks.count, marks.past
        try:
            marks.first, marks.count, marks.past = first - past, count + past, 0
            yield
        finally:
            marks.first, marks.count, marks.past = first, count, past

    def set_rival(self, k: int, prediction: Gaussian) -> None:
        self._own.rival_mean[k], self._own.rival_cov[k], self._own.challenged[k] = *prediction, 1

    def score_rival(self, k: int, squares: float, volume: float) -> None:
        self._own.rival_cost[k] = squares, volume

    def end_challenge(self, wait: int | None = None) -> None:
        """With `wait`, it was a whole attempt, and the next is to wait for so many updates."""
        marks = self.marks
        if wait is not None:
            marks.challenging, marks.attempts, marks.wait = False, marks.attempts + 1, wait
        with self.with_past():
            self._own.challenged[:] = 0

    def adopt(self, prior: Gaussian, path: Array) -> None:
        """Take a challenger's prior and path. What was remembered, and the weights, belong to the old ones."""
        self._set_prior(prior)
        self.set_path(path, 0)
        self._own.weight[:], self._own.force[:], self.marks.past, self.marks.leap = 1, 0, 0, 0
        self.marks.recovered = True

    def _clipped(self, nodes: int | slice, x: Array) -> Array:
        n = x.shape[-1]
        return np.minimum(np.maximum(x, self.lower[nodes, :n]), self.upper[nodes, :n])
