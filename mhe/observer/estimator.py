"""MHE whose newest node must lie in the region of an auxiliary observer."""

from dataclasses import replace
from typing import Any

import numpy as np

from mhe._base import checks
from mhe._base.checks import Array
from mhe._base.errors import InputError, warn
from mhe._base.results import Outcome
from mhe._calls.offers import Offer
from mhe.estimator import group
from mhe.models.model import Model
from mhe.moving_horizon import MHE
from mhe.observer.zonotope import SetObserver


class ObserverMHE(MHE):
    """If the region holds the true state, the error is at most its width, however poor the arrival cost is.

    `observer` is a `SetObserver`, or an object whose `start(system)` returns one with `update(y, u)` and
    `predict(u, dt)`, which each return (lower, upper) over the states and unknowns, and with `state()` and
    `load(state)` for checkpoints. If it then has a `trouble` text, that is reported. The other arguments are MHE's.

    The status says "held by the observer: NAME" where the region shapes the estimate.
    """

    def __init__(self, model: Model, *, observer: Any = "set", **arguments: Any) -> None:
        self.observer = checks.choice("observer", observer, {"set": SetObserver}, "start")
        # Another observer expects the model's own inputs. No set holds a noise that is not bounded.
        self._offers = Offer.INTERPOLATION | Offer.TIME if isinstance(self.observer, SetObserver) else Offer(0)
        super().__init__(model, **arguments)
        self._set = self.observer.start(self.system)
        self._region = np.array([self.system.lower, self.system.upper])
        self._doubt = ""

    @property
    def region(self) -> tuple[Array, Array]:
        """The present lower and upper limits (n,) of the states and unknowns, within the bounds."""
        return self._region[0].copy(), self._region[1].copy()

    def _predict(self, held: Array, dt: float) -> None:
        self._move_region(held, [dt])
        super()._predict(held, dt)

    def _cross_gap(self, held: Array, spans: list[float]) -> None:
        if self._holds_gap(spans):
            self._move_region(held, spans)
        super()._cross_gap(held, spans)

    def _move_region(self, held: Array, spans: list[float]) -> None:
        # Only the present is constrained, so a region that was wrong cannot make a later window infeasible.
        self._window.set_limits(slice(None), self.system.lower, self.system.upper)
        for span in spans:
            self._adopt_region(self._set.predict(held.copy(), span))
            held = self._drive.later(held, span)

    def _update(self, y: Array, u: Array) -> Outcome:
        self._adopt_region(self._set.update(y.copy(), u.copy()))
        self._confine()
        outcome = self._confined(super()._update(y, u))
        if self._doubt:
            doubt, self._doubt = self._doubt, ""
            warn(f"at t = {self._t:g} {doubt}, so the error bound may not hold for a while")
            return replace(outcome, note="; ".join(filter(None, [outcome.note, doubt])))
        return outcome

    def _update_late(self, y: Array, u: Array | None, t: float, sides: Array | None) -> Outcome:
        self._confine()
        return self._confined(super()._update_late(y, u, t, sides))

    def _confine(self) -> None:
        self._window.set_limits(slice(None), self.system.lower, self.system.upper)
        self._window.set_limits(-1, *self._region)

    def _confined(self, outcome: Outcome) -> Outcome:
        """Keep a fallback within the region too, and tell the region's edges from the bounds."""
        system = self.system
        if not outcome.ok:
            np.clip(self._mean, *self._region, out=self._mean)
        gaps = np.abs(self._mean - self._region).min(axis=0) < np.abs(self._mean - [system.lower, system.upper]).min(
            axis=0
        )
        held = [name for name, own in zip(system.names, gaps, strict=True) if own and name in outcome.at_bound]
        if not held:
            return outcome
        note = "; ".join(filter(None, [outcome.note, f"held by the observer: {', '.join(held)}"]))
        return replace(outcome, note=note, at_bound=tuple(name for name in outcome.at_bound if name not in held))

    def _adopt_region(self, given: Any) -> None:
        system, region = self.system, checks.numbers("observer", given)
        if region.shape != (2, system.n) or not (region[0] <= region[1]).all():
            raise InputError(f"observer: expected (lower, upper), each of {system.n} ordered limits, got {given!r:.80}")
        self._region[:] = np.clip(region, system.lower, system.upper)
        self._doubt = getattr(self._set, "trouble", "") or self._doubt

    def _settings(self) -> dict[str, Any]:
        own = isinstance(self.observer, SetObserver)
        return {**super()._settings(), "observer": repr(self.observer) if own else type(self.observer).__name__}

    def _state(self) -> dict[str, Any]:
        state = self._set.state() if hasattr(self._set, "state") else {}
        own = {f"observer.{key}": value for key, value in state.items()}
        return {**super()._state(), **own, "region": self._region, "doubt": self._doubt}

    def _load(self, state: dict[str, Any]) -> None:
        super()._load(state)
        self._region[:], self._doubt = state["region"], str(state["doubt"])
        if hasattr(self._set, "load"):
            self._set.load(group(state, "observer"))

    def _snapshot(self) -> dict[str, Any]:
        if not (hasattr(self._set, "state") and hasattr(self._set, "load")):
            raise InputError("observer: a checkpoint needs its `state()` and `load(state)`")
        return super()._snapshot()
