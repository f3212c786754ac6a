"""Check a tuning on rows that it was not fitted to.

Likelihood judges one step ahead, where much process noise lets any model follow the readings. So stretches of rows
are held out, evenly over the log, and each is forecast from the readings before it.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.signal import fftconvolve
from scipy.special import chdtri, stdtrit

from mhe._base.checks import Array
from mhe.diagnostics.sensors import LEVEL, root_mean_square, short_way

STRETCHES, FEWEST_STRETCHES = 12, 4
SHORTEST, LONGEST = 3, 500  # rows in a stretch, unless the user says


def stretches(rows: int, share: float, ahead: int | None = None, skip: int = 0) -> NDArray[np.int_]:
    """For each row, the number of its held-out stretch of `ahead` rows, or -1. Too short a log gets no stretch."""
    numbers, counted = np.full(rows, -1), rows - skip
    ahead = ahead or int(np.clip(counted * share / STRETCHES, SHORTEST, LONGEST))
    count = int(counted * share / ahead)
    for i in range(count if count >= FEWEST_STRETCHES else 0):
        end = skip + (i + 1) * counted // count
        numbers[end - ahead : end] = i
    return numbers


def lasting(t: Array, errors: Array) -> tuple[float, float]:
    """The (sd, time) of the part of `errors` (rows,) at `t` that lasts from one reading to the next.

    Its variance is their covariance at lag 1, or what chance could hide there. Its time is the area under their
    autocovariance from that lag until it first falls to zero, over that variance.
    """
    t, errors = t[np.isfinite(errors)], errors[np.isfinite(errors)]
    products = fftconvolve(errors, errors[::-1])[len(errors) - 1 :] / len(errors)
    variance = max(products[1], products[0] / np.sqrt(len(errors)), 1e-300)
    positive = products[1 : np.argmax(np.append(products, 0) <= 0)]
    return float(np.sqrt(variance)), float(max(positive.sum() / variance - 0.5, 0) * np.median(np.diff(t)))


class Forecast(NamedTuple):
    """Of one sensor, (rows,). `sd` includes the sensor's noise."""

    mean: Array
    sd: Array


class Check:
    """One sensor's held-out readings, against the forecasts with the `start`ing and the `tuned` settings.

    `rmse` has those two and "repeating" the last reading. `within_2_sd` and `size`, the RMS of error over stated sd,
    are of the tuned forecast, and `last_size` is that of each stretch's last reading. `sensors` is how many are
    checked in all.
    """

    def __init__(
        self, y: Array, stretch: Any, start: Forecast, tuned: Forecast, sensors: int = 1, period: float | None = None
    ) -> None:
        self.start, self.tuned, self._level = start, tuned, LEVEL / sensors
        seen = np.isfinite(y) & (stretch < 0)
        last = np.maximum.accumulate(np.where(seen, np.arange(len(y)), -1))
        rows = np.isfinite(y) & (stretch >= 0) & (last >= 0)
        means = {"start": start.mean, "tuned": tuned.mean, "repeating": y[last]}
        self._errors = {
            kind: np.nan_to_num(short_way(y - mean, period)[rows], nan=np.inf, posinf=np.inf)
            for kind, mean in means.items()
        }
        self._stretch = np.unique(stretch[rows], return_inverse=True)[1]
        self.readings, self.stretches = int(rows.sum()), len(set(self._stretch.tolist()))
        self.rmse = {kind: root_mean_square(errors) for kind, errors in self._errors.items()}
        standard = np.abs(self._errors["tuned"] / tuned.sd[rows])
        self.size = root_mean_square(standard)
        self.last_size = root_mean_square(standard[np.diff(self._stretch, append=-1) != 0])
        self.within_2_sd = float(np.mean(standard <= 2)) if self.readings else np.nan

    def loses_to(self, rival: str) -> bool:
        """Whether the tuned forecast is over a tenth worse, and worse in more stretches than chance would have it."""
        # A sensor that is seldom read has too few stretches for the test below, but a gross error needs none.
        if self.stretches > 1 and self.rmse["tuned"] > 3 * self.rmse[rival] and self.size > 3:
            return True
        if self.stretches < FEWEST_STRETCHES or not self.rmse["tuned"] > 1.1 * self.rmse[rival]:
            return False
        with np.errstate(all="ignore"):
            own, other = (np.bincount(self._stretch, self._errors[kind] ** 2) for kind in ("tuned", rival))
            worse = np.nan_to_num(2 / (1 + other / own) - 1)  # from -1 to 1, so that no one stretch decides
        limit = -stdtrit(self.stretches - 1, 10 * self._level)
        return bool(worse.mean() > limit * worse.std(ddof=1) / np.sqrt(self.stretches))

    @property
    def overcautious(self) -> bool:
        """Whether the error bars grow over twice too wide by the end of a stretch, by a χ² test."""
        count = self.stretches
        return count >= FEWEST_STRETCHES and self.last_size**2 < min(chdtri(count, 1 - self._level) / count, 0.25)

    @property
    def overconfident(self) -> bool:
        """The errors within a stretch are much alike, so each stretch counts once."""
        count = self.stretches
        return (
            count >= FEWEST_STRETCHES and self.within_2_sd < 0.8 and self.size**2 > chdtri(count, self._level) / count
        )
