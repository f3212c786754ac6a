"""Cut a long interval into periods, so that a gap gives what as many empty rows give."""

from math import ceil

import numpy as np

from mhe._base.errors import InputError

# A clock's jitter may add this share of a period to an interval before it counts as two.
JITTER = 0.25
# A gap is cut into at most this many pieces. In a longer one they grow with their distance from its end, each by
# under 5 % of that distance, so that the noise of modes of any speed is still counted nearly right.
MOST_PIECES = 2000
# A discrete-time model must take every period of a gap, and this many take about a second.
MOST_DISCRETE_PERIODS = 10**6
# Beyond this many periods a clock in floating point can no longer tell one period from the next.
MOST_PERIODS = 10**13


def is_gap(span: float, period: float) -> bool:
    return span > (1 + JITTER) * period


def check_gap(argument: str, span: float, period: float, discrete: bool) -> None:
    if span > (most := MOST_DISCRETE_PERIODS if discrete else MOST_PERIODS) * period:
        raise InputError(
            f"{argument}: a gap of {span:g} is over the limit of {most:.0e} periods of {period:g}; "
            "check the time stamps, or start a new estimator after the gap"
        )


def pieces(span: float, period: float) -> list[float]:
    """The lengths that add up to `span`. They are whole periods but for the first, which takes what is left."""
    count = max(ceil(span / period - JITTER), 1)
    if count <= MOST_PIECES:
        return [span - (count - 1) * period, *[period] * (count - 1)]
    half = MOST_PIECES // 2
    before_end = np.unique(np.concatenate([np.arange(half), np.geomspace(half, count, half)[:-1].round()]))[::-1]
    return [span - before_end[0] * period, *(-np.diff(before_end) * period).tolist()]
