"""What acts on a model from outside, as one vector, so that every estimator treats it as an input."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from mhe._base import checks
from mhe._base.checks import Array
from mhe._base.errors import InputError


class Drive:
    """The vector [u; t; slopes; τ; references; p] of `size` entries. A problem has only the parts that it needs.

    An interpolated input is u + slope · τ, and the time is t + τ. τ, at the index `clock`, is the time since the drive
    was set: the integrator advances it, and so does whoever cuts an interval in two. A periodic output is taken within
    half a period of its reference, which is its reading. The parameters p are `carried` where they differ between the
    nodes of a window. A `plain` drive is u alone.
    """

    def __init__(self, model: Any, interpolate: Any = False, carried: bool = False) -> None:
        self.names, self.timed, self.carried = model.inputs, model.t is not None, carried
        self.interpolated = _interpolated(model, interpolate)
        self._ramps = [model.inputs.index(name) for name in self.interpolated]
        self._wrapped = [model.outputs.index(name) for name in model.periodic]
        self._periods = list(model.periodic.values())
        clocked = self.timed or bool(self._ramps)
        sizes = (
            len(self.names),
            self.timed,
            len(self._ramps),
            clocked,
            len(self._wrapped),
            len(model.parameters) * carried,
        )
        ends = np.cumsum([0, *sizes]).tolist()
        self._u, self._time, self._slopes, _, self._references, self._p = map(slice, ends, ends[1:])
        self.clock, self.size = ends[3] if clocked else -1, ends[-1]
        self.plain = self.size == len(self.names)

    def over(self, u: Array, t: Any, p: Array, end: Array | None = None, span: Any = 1.0) -> Array:
        """The drive of an interval from time t, in which u goes to `end`. All may have a first axis of rows."""
        drive = np.zeros((*u.shape[:-1], self.size))
        drive[..., self._u], drive[..., self._time] = u, np.expand_dims(t, -1)
        if end is not None and self._ramps:
            drive[..., self._slopes] = (end - u)[..., self._ramps] / np.expand_dims(span, -1)
        if self.carried:
            drive[..., self._p] = p
        return drive

    def of_log(self, y: Array, u: Array, t: Array, p: Array) -> tuple[Array, Array]:
        """The drives that each row's outputs see, and those of the intervals that follow. The last input is held."""
        if self.plain:
            return u, u
        held = self.over(u, t, p, np.vstack([u[1:], u[-1:]]), np.append(np.diff(t), 1))
        return self.seen(held, u, y), held

    def later(self, drive: Array, span: float) -> Array:
        """The same drive, `span` further on."""
        if self.clock >= 0:
            drive = drive.copy()
            drive[self.clock] += span
        return drive

    def seen(self, drive: Array, u: Array | None = None, y: Array | None = None, p: Array | None = None) -> Array:
        """A copy of the drive of an instant, with other inputs, readings (NaN keeps a reference) or parameters."""
        drive = drive.copy()
        if u is not None:
            drive[..., self._u], drive[..., self._slopes] = u, 0
        if y is not None and self._wrapped:
            readings = y[..., self._wrapped]
            np.copyto(drive[..., self._references], readings, where=~np.isnan(readings))
        if p is not None and self.carried:
            drive[..., self._p] = p
        return drive

    def inputs(self, drive: Array) -> Array:
        """The model's inputs that a drive, or each of its rows, stands for."""
        u = drive[..., self._u].copy()
        if self._ramps:
            u[..., self._ramps] += drive[..., self._slopes] * drive[..., self.clock, None]
        return u

    def parameters(self, drive: Array, p: Array) -> Array:
        """Those that the drive carries, or else `p`."""
        return drive[..., self._p].copy() if self.carried else p

    def arguments(self, drive: Any, p: Any, elapsed: Any = None) -> tuple[Any, Any]:
        """The u and p of `Model.untimed`, from CasADi symbols. `elapsed` takes the place of the drive's own τ."""
        if self.plain:
            return drive, p
        parts = ca.vertsplit(drive)
        u, elapsed = parts[: self._time.stop], parts[self.clock] if elapsed is None else elapsed
        for i, slope in zip(self._ramps, parts[self._slopes], strict=True):
            u[i] = u[i] + slope * elapsed
        if self.timed:
            u[-1] = u[-1] + elapsed
        return ca.vertcat(type(drive)(0, 1), *u), ca.vertcat(*parts[self._p]) if self.carried and p.numel() else p

    def wrapped(self, outputs: Any, drive: Any) -> Any:
        """The symbolic outputs, with each periodic one moved by whole periods to lie nearest to its reference."""
        if not self._wrapped:
            return outputs
        each = ca.vertsplit(outputs)
        for i, period, reference in zip(
            self._wrapped, self._periods, ca.vertsplit(drive)[self._references], strict=True
        ):
            each[i] = each[i] - period * ca.floor((each[i] - reference) / period + 0.5)
        return ca.vertcat(*each)

    def ends(self, u: Array, end: Any) -> Array:
        """The checked inputs at the end of an interval that starts with u. A dict need name only some."""
        if not self._ramps:
            raise InputError("end: the inputs are held over an interval; build the estimator with interpolate=True")
        if isinstance(end, dict):
            checks.by_name("end", end, self.names, None)
            end = {**dict(zip(self.names, u.tolist(), strict=True)), **end}
        return checks.vector("end", end, self.names)


def _interpolated(model: Any, given: Any) -> tuple[str, ...]:
    if isinstance(given, bool | np.bool_ | None):
        names: Sequence[str] = model.inputs if given else ()
    else:
        names = [given] if isinstance(given, str) else given
        if not (isinstance(names, list | tuple | set) and all(isinstance(name, str) for name in names)):
            raise InputError(f"interpolate: expected True, False or a list of the model's inputs, got {given!r:.80}")
        checks.by_name("interpolate", dict.fromkeys(names), model.inputs, None)
    if names and model.discrete:
        raise InputError("interpolate: a discrete-time model sees its inputs only at the samples; leave it out")
    return tuple(name for name in model.inputs if name in names)
