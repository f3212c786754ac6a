"""Which states and combinations of unknowns a stretch of readings cannot observe, and whether they fade unaided."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from mhe._base import checks
from mhe._base.checks import Array
from mhe._base.errors import EstimationError, InputError
from mhe._base.noise import whitener
from mhe._base.results import History
from mhe.estimator import Estimator
from mhe.models.system import System
from mhe.moving_horizon import MHE

# A direction is unobservable if the readings cannot place it within this many times its own magnitude.
VAGUE = 100.0
# Derivatives are good to some seven digits, so no reading may count as sharper than this, over the whole log.
SHARPEST = 1e4
# Parts of a mode below this share of its largest part, each relative to its own magnitude, are left unnamed.
NEGLIGIBLE = 1e-3


@dataclass(frozen=True)
class Mode:
    """A change at the first sample that no reading shows: `direction` by name, in the model's units, to any multiple.

    `decays` says that an error along it dies away by itself. One that involves an unknown never does.
    """

    direction: dict[str, float]
    decays: bool

    @property
    def names(self) -> tuple[str, ...]:
        """The variables that take part in it."""
        return tuple(self.direction)

    def __str__(self) -> str:
        fate = "an error in it decays" if self.decays else "an error in it does not decay"
        if len(self.direction) == 1:
            return f"{self.names[0]} has no effect on the readings; {fate}"
        parts = [f"{name} by {change:+.3g}" for name, change in self.direction.items()]
        listed = ", ".join(parts[:6]) + (f" and {len(parts) - 6} more" if len(parts) > 6 else "")
        return f"moving {listed} together has no effect on the readings; {fate}"


@dataclass(frozen=True)
class Observability:
    """The unobservable `modes` of `rows` samples, those that do not decay first. `unknowns` are the estimator's."""

    modes: tuple[Mode, ...]
    unknowns: tuple[str, ...]
    rows: int

    @property
    def observable(self) -> bool:
        """Whether there is no such mode."""
        return not self.modes

    @property
    def detectable(self) -> bool:
        """Whether all that is unobservable decays, so that the estimate converges all the same."""
        return all(mode.decays for mode in self.modes)

    @property
    def unobservable(self) -> tuple[str, ...]:
        """The states and unknowns that take part in a mode."""
        return tuple(dict.fromkeys(name for mode in self.modes for name in mode.names))

    @property
    def unidentifiable(self) -> tuple[str, ...]:
        """The unknowns that take part in a mode."""
        return tuple(name for name in self.unobservable if name in self.unknowns)

    def __str__(self) -> str:
        if self.observable:
            return f"Every state and unknown is observable from these {self.rows} samples."
        lasting = [mode for mode in self.modes if not mode.decays]
        fading = [mode for mode in self.modes if mode.decays]
        lines = [f"Not identifiable: {', '.join(self.unidentifiable)}."] if self.unidentifiable else []
        lines += [f"Unobservable: {mode}." for mode in lasting + (fading if len(fading) <= 5 else [])]
        lines += [f"Unobservable: {len(fading)} combinations of states, which decay."] if len(fading) > 5 else []
        return "\n".join([*lines, f"The system is {'' if self.detectable else 'not '}detectable from these samples."])


def observability(estimator: Estimator, log: History | Any = None, u: Any = None, t: Any = None) -> Observability:
    """What the readings cannot tell about the estimator's states and unknowns, whatever the prior says.

    Without a `log` this judges the present window of an MHE or FIE. Otherwise `log` is the `History` of a run, or just
    its readings (rows, ny), and `u` and `t` are as for `run`. The estimator is not changed.

    The model is linearised along a free run with the latest values of the unknowns, since the jumps of a filtered
    trajectory would make inseparable parameters look separable. The verdict does not depend on units.

    A square-root smoother without process noise finds how well the readings alone fix the first state and the unknowns.
    A direction is unobservable if they cannot place it within 100 magnitudes, which come from the tuning and the range
    of the estimates. It costs at most about an EKF over the same rows.
    """
    if not isinstance(estimator, Estimator):
        raise InputError(f"estimator: expected an estimator such as mhe.MHE or mhe.EKF, got {estimator!r:.80}")
    system = estimator.system
    if log is None:
        if not isinstance(estimator, MHE) or u is not None or t is not None:
            raise InputError("log: expected a History or readings; only MHE and FIE have a window to judge without")
        log, window = estimator.window(), estimator._kernel.window
        y, t, u = log.y, log.t, window.u[: len(log)].copy()
        held = np.vstack([window.held[: len(log) - 1], estimator._held])
    else:
        y, u, t = _checked(system, log, u, t)
        u, held = system.drive.of_log(y, u, t, system.p)
    if isinstance(log, History):
        guide, reach = log.x, np.ptp(log.x, axis=0) + 3 * np.sqrt(np.abs(np.diagonal(log.P, 0, 1, 2)).max(axis=0))
        latest = log.mean[-1, system.nx :]
    else:
        guide, reach = system.mean[None, : system.nx], 1000 * system.typical[: system.nx]
        latest = estimator._mean[system.nx :]
    scale = np.maximum(system.typical, np.concatenate([np.ptp(guide, axis=0), np.abs(latest)]))
    slopes = _free_run(system, guide, reach + 1e-3 * scale[: system.nx], latest, u, held, t)
    start, end = _unseen(system, slopes, np.isfinite(y), scale)
    return Observability(tuple(_modes(system, start, end, scale, len(y))), system.unknowns, len(y))


def _checked(system: System, log: Any, u: Any, t: Any) -> tuple[Array, Array, Array]:
    model = system.model
    if isinstance(log, History):
        if log.layout.names != system.names or log.layout.outputs != model.outputs:
            raise InputError("log: expected a History of this estimator, got one with other states or outputs")
        # A History that was stacked by hand may have no readings, but its innovations show where they were.
        y, t = np.where(np.isnan(log.y), log.innovation, log.y), log.t if t is None else checks.times("t", t, len(log))
    else:
        y = checks.series("log", log, model.outputs, missing=True)
        t = system.dt * np.arange(len(y)) if t is None else checks.times("t", t, len(y))
    return *checks.log(y, u, model.outputs, model.inputs), t


def _free_run(
    system: System, guide: Array, reach: Array, unknowns: Array, u: Array, held: Array, t: Array
) -> Iterator[tuple[Array, Array]]:
    """C and A of each sample. The run goes back to the `guide` where it fails, or strays `reach` beyond its range."""
    mover, reader, nx = system.mover(1, derive=True), system.reader(1, derive=True), system.nx
    lowest, highest = guide.min(axis=0) - reach, guide.max(axis=0) + reach
    x, spans = np.concatenate([guide[0], unknowns]), np.append(np.diff(t), system.dt)
    x[system.noises] = 0
    for k in range(len(t)):
        for restart in (not ((lowest <= x[:nx]) & (x[:nx] <= highest)).all(), True):
            if restart:
                x[:nx] = np.clip(guide[min(k, len(guide) - 1)], system.lower[:nx], system.upper[:nx])
            reader.x[0], reader.u[:] = x, u[k]
            if reader.run():
                mover.x[0], mover.z[0], mover.u[:], mover.dt[0], mover.steps[0] = x, reader.z[0], held[k], spans[k], 0
                if mover.run():
                    break
        else:
            raise EstimationError(f"observability: the model or its derivatives are not finite at t = {t[k]:g}")
        yield reader.jacobian[0, : system.ny], mover.jacobian[0]
        x[:] = mover.out[0]


def _unseen(system: System, slopes: Iterator[tuple[Array, Array]], present: Any, scale: Array) -> tuple[Array, Array]:
    """An orthonormal basis (n, m) of the unobservable directions in units of `scale`, and what becomes of it.

    This is a square-root smoother of the first state, with a vague prior and no process noise: the errors at the
    first and at the present sample are `first` ε and `now` ε, with ε ~ N(0, I). Unlike a stacked observability matrix,
    it is not swamped by unstable modes.
    """
    n, sharpest = system.n, SHARPEST / np.sqrt(len(present))
    first, rows = VAGUE * np.eye(n), []
    first[system.noises] = 0  # a noise is drawn anew, so there is nothing of it to observe
    now = first.copy()
    whiteners: dict[bytes, Array] = {}
    for k, (C, A) in enumerate(slopes):
        if (pattern := present[k].tobytes()) not in whiteners:
            whiteners = {} if len(whiteners) > 100 else whiteners
            whiteners[pattern] = whitener(system.R, present[k])[present[k]]
        c = whiteners[pattern] @ C * scale
        rows.append(c / np.maximum(1, np.sqrt((c * c).sum(axis=1, keepdims=True)) / sharpest) @ now)
        now = (A * scale / scale[:, None]) @ now
        grown = np.abs(now).max() > 1e4 * VAGUE
        if grown or len(rows) == 50 or k == len(present) - 1:
            factor = np.linalg.qr(np.vstack([np.eye(n), *rows]), mode="r")
            first, now = (linalg.solve_triangular(factor, part.T, trans="T").T for part in (first, now))
            rows = []
            if np.linalg.norm(first) < VAGUE / 2:
                return np.zeros((n, 0)), np.zeros((n, 0))
            if grown:
                # An unstable mode that nothing observes would grow until its rounding errors were observed.
                left, sizes, right = np.linalg.svd(now)
                now = left * np.minimum(sizes, 1e3 * VAGUE) @ right
    left, sizes, right = np.linalg.svd(first)
    vague = sizes > VAGUE / np.sqrt(2)
    return left[:, vague], now @ right[vague].T / sizes[vague]


def _modes(system: System, start: Array, end: Array, scale: Array, rows: int) -> list[Mode]:
    """Split the unobservable space into what involves unknowns, what lasts and what decays, each in few names."""
    if not start.size:
        return []
    nx = system.nx
    _, sizes, turn = np.linalg.svd(start[nx:])
    count = int((sizes > 1 / VAGUE).sum())
    parametric, states, moved = start @ turn[:count].T, start @ turn[count:].T, end @ turn[count:].T
    states[nx:] = 0
    shrunk = (1 - 1e-6) ** min(rows, 1e5)
    transition = states.T @ moved
    if not states.size:
        turn, fading = transition, 0
    elif np.linalg.norm(moved - states @ transition) <= 0.01 * np.linalg.norm(moved):
        _, turn, fading = linalg.schur(transition, sort=lambda real, imaginary: np.hypot(real, imaginary) < shrunk)
    else:
        # The space does not map to itself, so it has no eigenvalues, and only lengths can tell.
        _, sizes, turn = np.linalg.svd(moved)
        turn, fading = turn[::-1].T, int((sizes < shrunk).sum())
    states = states @ turn
    found: list[tuple[int, Array]] = []
    for basis, candidates in ((states[:, :fading], 0), (states[:, fading:], 0), (parametric, nx)):
        found += _echelon(basis, candidates, found)
    modes = [Mode(_named(system.names, lead, vector, scale), i < fading) for i, (lead, vector) in enumerate(found)]
    return sorted(modes, key=lambda mode: (mode.decays, mode.names[0] not in system.unknowns))


def _echelon(basis: Array, first: int, earlier: list[tuple[int, Array]]) -> list[tuple[int, Array]]:
    """The same space, up to `earlier` vectors, with each vector led by a variable (from `first` on) of its own."""
    if not basis.size:
        return []
    for lead, vector in earlier:
        basis = basis - np.outer(vector, basis[lead])
    leads = first + np.sort(linalg.qr(basis[first:].T, mode="r", pivoting=True)[1][: basis.shape[1]])
    return list(zip(leads.tolist(), np.linalg.solve(basis[leads].T, basis.T), strict=True))


def _named(names: Sequence[str], lead: int, vector: Array, scale: Array) -> dict[str, float]:
    sizes = np.abs(vector)
    others = [i for i in np.argsort(-sizes, kind="stable") if i != lead and sizes[i] > NEGLIGIBLE * sizes.max()]
    return {names[i]: float(vector[i] * scale[i] / scale[lead]) if i != lead else 1.0 for i in [lead, *others]}
