"""Move and read a set of points, each in one compiled call. Points are columns, (n, count)."""

from weakref import WeakKeyDictionary

import numpy as np

from mhe._base.checks import Array
from mhe.models.discretization import Automatic, Collocation, Shooting
from mhe.models.flow import Points
from mhe.models.system import System

PROBES = 8
# Beyond this many Runge-Kutta steps an interval, collocation is cheaper. It then serves for `PATIENCE` intervals.
MOST_EXPLICIT_STEPS, PATIENCE = 8, 50
# An arrival cost starts again whenever its window does, which is no time to build and compile a model.
_TWINS: WeakKeyDictionary[System, System] = WeakKeyDictionary()


class Cloud:
    """Step doubling for every point is too dear, so the outermost points choose the number of elements for all.

    `explicit` is the same system under an explicit method, which is used for as long as it needs few steps.
    """

    def __init__(self, system: System, count: int, explicit: System | None = None) -> None:
        self.system, self.count = system, count
        self.inaccurate = False
        self.waiting = 0  # intervals until the explicit method is tried again
        self._explicit = explicit
        self._points: dict[tuple[System, str, int, bool], Points] = {}

    def move(self, points: Array, z: Array, held: Array, dt: float) -> Array:
        """The points after the interval; NaN where the model fails."""
        # Where the discretisation states its elements, there is nothing to choose.
        stated = self.system.discretization.steps is not None
        system, steps = (self.system, np.inf) if stated else self._choose(_outermost(points), z, held, dt)
        mover = self._arrays(system, "mover", self.count)
        mover.dt[0], mover.steps[:] = dt, -steps if steps < np.inf else 0
        self._run(mover, points, z, held)
        return mover.out.T.copy()

    def read(self, points: Array, z: Array, u: Array) -> tuple[Array, Array]:
        """The outputs (ny, count), NaN where the model fails, and the algebraic variables (nz, count)."""
        reader = self._arrays(self.system, "reader", points.shape[1])
        self._run(reader, points, z, u)
        return reader.out[:, : self.system.ny].T.copy(), reader.z.T.copy()

    def linearise(self, points: Array, z: Array, u: Array) -> tuple[Array, Array]:
        """The outputs (count, ny) and their derivatives (count, ny, n)."""
        reader = self._arrays(self.system, "reader", points.shape[1], derive=True)
        self._run(reader, points, z, u)
        return reader.out[:, : self.system.ny].copy(), reader.jacobian[:, : self.system.ny].copy()

    def _choose(self, outermost: Array, z: Array, held: Array, dt: float) -> tuple[System, float]:
        """The system that is to move the points, and its number of elements."""
        if self._explicit and not self.waiting:
            if (steps := self._steps(self._explicit, outermost, z, held, dt)) <= MOST_EXPLICIT_STEPS:
                return self._explicit, steps
            self.waiting = PATIENCE
        self.waiting = max(self.waiting - 1, 0)
        return self.system, self._steps(self.system, outermost, z, held, dt)

    def _steps(self, system: System, points: Array, z: Array, held: Array, dt: float) -> float:
        """The most elements that any of the points needs; infinite if none gets across."""
        probe = self._arrays(system, "mover", points.shape[1])
        probe.dt[0], probe.steps[:] = dt, 0
        self._run(probe, points, z, held)
        self.inaccurate |= system is self.system and probe.inaccurate
        needed = probe.steps[np.isfinite(probe.out[:, 0])].tolist()
        return max(needed) if needed and (system is self.system or len(needed) == len(probe.steps)) else np.inf

    def _arrays(self, system: System, kind: str, count: int, derive: bool = False) -> Points:
        key = system, kind, count, derive
        if key not in self._points:
            self._points[key] = getattr(system, kind)(count, derive=derive)
        return self._points[key]

    @staticmethod
    def _run(arrays: Points, points: Array, z: Array, u: Array) -> bool:
        arrays.x.T[:], arrays.z[:], arrays.u[:] = points, z, u
        return arrays.run()


def explicit_twin(system: System) -> System | None:
    """The same dynamics under Runge-Kutta steps, for a `Cloud`. None unless they may stand in for the system's own.

    They may for the default and for plain collocation, which are defined by their accuracy and not by their steps.
    """
    if system.nz or system.discretization not in (Automatic(), Collocation()):
        return None
    if system not in _TWINS:
        _TWINS[system] = twin = system.under(Shooting())
        _ = twin.step_flow  # compiled now, so that no sample waits for it
    return _TWINS[system]


def _outermost(points: Array) -> Array:
    """The highest and lowest point in each coordinate; with many coordinates, those of them that lie farthest out."""
    chosen = points.take(points.argmin(axis=1).tolist() + points.argmax(axis=1).tolist(), axis=1)
    if chosen.shape[1] <= PROBES:
        return chosen
    with np.errstate(all="ignore"):
        offsets = (chosen - chosen.mean(axis=1, keepdims=True)) / (np.ptp(chosen, axis=1, keepdims=True) + 1e-300)
    return chosen[:, np.argsort((offsets**2).sum(axis=0))[-PROBES:]]
