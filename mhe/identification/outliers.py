"""Find spikes in an output: readings that the inputs and the past do not explain, and that leave no lasting trace.

A median filter alone would take the short pulses of a test signal for spikes, and miss those on a steep slope. A
model's residual alone would blame every disturbance. So a model names the readings that surprise it, and one of them
goes only if it also stands out from its neighbours, or if the readings after it fit better without it.
"""

from typing import Any

import numpy as np
from scipy.ndimage import median_filter
from scipy.signal import lfilter

from mhe._base.checks import Array
from mhe.identification import arx
from mhe.identification.record import bridged

# The median of this many readings ignores up to five bad ones in a row.
_WINDOW = 11
_ORDER, _ROUNDS = 8, 6


def spikes(signals: Array, experiments: tuple[slice, ...], threshold: float) -> Any:
    """The rows whose output is more than `threshold` robust standard deviations off. `signals` is as in `arx`."""
    y, smooth = signals[:, 0], signals[:, 0].copy()
    for part in experiments:
        rows = part.start + np.flatnonzero(np.isfinite(y[part]))
        smooth[rows] = median_filter(y[rows], _WINDOW, mode="mirror") if rows.size else []
    departure = np.abs(y - smooth)
    typical = np.nanquantile(departure, 0.9)
    found = np.flatnonzero(departure > 2 * typical)
    # Spikes spoil the model that is to find them, so each round fits without those of the round before.
    for round_ in range(_ROUNDS):
        pilot = Pilot.fitted(signals, found, threshold)
        if pilot is None:
            return found if round_ else found[:0]
        before, found = found, pilot.judge(smooth, typical)
        if np.array_equal(before, found):
            break
    return found


class Pilot:
    """A least-squares ARX model, fitted with the `trusted` signals. Readings beyond `limit` surprise it."""

    def __init__(self, signals: Array, trusted: Array, order: int, threshold: float) -> None:
        self.order, self.centre, self.spread = order, np.nanmean(trusted, axis=0), np.nanstd(trusted, axis=0)
        self.spread[self.spread == 0] = 1
        self.signals, trusted = ((values - self.centre) / self.spread for values in (signals, trusted))
        # A response that occurs once, as to a single pulse, is unknown to a fit that leaves it out. Hence a second fit.
        self.fits = np.array([self._fit(trusted), self._fit(np.clip(self.signals, -1e4, 1e4))])
        rows = arx.usable(trusted, order)
        noise = np.quantile(np.abs(self._residuals(trusted)[rows]), 0.9) / 1.645
        # A coarse sensor sits still and then jumps by its resolution, and exact data have no residual at all.
        resolution = np.diff(np.unique(trusted[rows, 0])).min(initial=1.0)
        self.limit = threshold * max(noise, resolution / 2, 1e-3)

    @classmethod
    def fitted(cls, signals: Array, left_out: Any, threshold: float) -> "Pilot | None":
        """None if too little is left to fit."""
        trusted = signals.copy()
        trusted[left_out, 0] = np.nan
        depth = arx.history(trusted)
        order = next((n for n in range(_ORDER, 0, -1) if (depth >= n).sum() >= 5 * n * signals.shape[1]), 0)
        return cls(signals, trusted, order, threshold) if order and np.nanstd(trusted[:, 0]) > 0 else None

    def judge(self, smooth: Array, typical: float) -> Any:
        """The spikes, given the median-filtered output and a `typical` departure from it."""
        signals, order, found = self.signals.copy(), self.order, []
        smooth, typical = (smooth - self.centre[0]) / self.spread[0], typical / self.spread[0]
        departure, known = np.abs(signals[:, 0] - smooth), arx.history(signals) >= order
        stands_out = departure > max(self.limit, 2 * typical)
        for k in np.flatnonzero(stands_out | (known & (np.abs(self._residuals(signals)) > self.limit))).tolist():
            if known[k]:
                expected = self.fits @ np.append(1, signals[k - order : k][::-1])
                surprising = np.abs(signals[k, 0] - expected).min() > self.limit
                spike, better = surprising and (stands_out[k] or self._isolated(signals, k, expected[0])), expected[0]
            else:
                # Just after a gap there is no prediction, so only a reading far beyond the signal's own moves goes.
                spike, better = departure[k] > max(self.limit, 4 * typical, 2), smooth[k]
            if spike:
                found.append(k)
                signals[k, 0] = better
        return np.array(found, dtype=int)

    def _isolated(self, signals: Array, k: int, expected: float) -> bool:
        """Whether the rows after k fit better with `expected` in place of its reading. After an upset they do not."""
        rows = np.arange(k + 1, min(k + 1 + self.order, len(signals)))
        residuals = signals[rows, 0] - arx.regressors(signals, rows, self.order) @ self.fits[0]
        without = residuals + (signals[k, 0] - expected) * self.fits[0][1 :: signals.shape[1]][: len(rows)]
        return bool(np.nansum(without**2) < np.nansum(residuals**2))

    def _fit(self, signals: Array) -> Array:
        ZZ = arx.moments(signals, arx.usable(signals, self.order), self.order)
        return arx.fit(ZZ, self.order * signals.shape[1], "ls").parameters[:, -1]

    def _residuals(self, signals: Array) -> Array:
        filled, lags = bridged(signals), self.fits[0][1:].reshape(self.order, -1)
        predicted = sum(lfilter(np.append(0, taps), 1, column) for taps, column in zip(lags.T, filled.T, strict=True))
        return filled[:, 0] - self.fits[0][0] - predicted
