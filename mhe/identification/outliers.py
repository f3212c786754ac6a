"""Find spikes in an output: readings far from their neighbours that the inputs and the past do not explain either.

A median filter alone would take the short pulses of a test signal for spikes, and a model's residual alone would
blame every disturbance and nonlinearity. So the filter names suspects, and a model fitted without them judges.
"""

from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from mhe.checks import Array
from mhe.identification import arx

# The median of this many readings ignores up to five bad ones in a row.
_WINDOW = 11
_ORDER = 8


def spikes(signals: Array, experiments: tuple[slice, ...], threshold: float) -> Any:
    """The rows whose output is more than `threshold` robust standard deviations off. `signals` is as in `arx`."""
    y, smooth = signals[:, 0], signals[:, 0].copy()
    for part in experiments:
        rows = part.start + np.flatnonzero(np.isfinite(y[part]))
        smooth[rows] = median_filter(y[rows], _WINDOW, mode="mirror") if rows.size else []
    departure = np.abs(y - smooth)
    typical = np.nanquantile(departure, 0.9)
    suspects = np.flatnonzero(departure > 2 * typical)
    found = suspects
    # The second pass fits with the suspects that the first has cleared.
    for _ in range(2):
        verdict = _judge(signals, smooth, suspects, found, threshold, typical)
        if verdict is None:
            return suspects[:0]
        found = verdict
    return found


def _judge(signals: Array, smooth: Array, suspects: Any, left_out: Any, threshold: float, typical: float) -> Any:
    """The suspects that a model fitted without `left_out` cannot explain; None if no model can be fitted."""
    trusted, width = signals.copy(), signals.shape[1]
    trusted[left_out, 0] = np.nan
    depth = arx.history(trusted)
    order = next((n for n in range(_ORDER, 0, -1) if (depth >= n).sum() >= 5 * n * width), 0)
    centre, spread = np.nanmean(trusted, axis=0), np.nanstd(trusted, axis=0)
    if not order or not spread[0] > 0:
        return None
    spread[spread == 0] = 1
    trusted, rows = (trusted - centre) / spread, np.flatnonzero(depth >= order)
    parameters = arx.fit(arx.moments(trusted, rows, order), order * width, "ls").parameters[:, -1]
    sample = rows[:: 1 + len(rows) // 20_000]
    residuals = trusted[sample, 0] - arx.regressors(trusted, sample, order) @ parameters
    # A coarse sensor sits still and then jumps by its resolution, and exact data have no residual at all.
    resolution = np.diff(np.unique(trusted[rows, 0])).min(initial=1.0)
    limit = threshold * max(np.quantile(np.abs(residuals), 0.9) / 1.645, resolution / 2, 1e-3)
    scaled, smooth = (signals - centre) / spread, (smooth - centre[0]) / spread[0]
    known = arx.history(scaled) >= order
    found = []
    for k in suspects:
        departure = abs(scaled[k, 0] - smooth[k])
        if known[k]:
            expected = parameters[0] + scaled[k - order : k][::-1].ravel() @ parameters[1:]
            guilty = abs(scaled[k, 0] - expected) > limit and departure > limit
        else:
            # Just after a gap there is no prediction, so only a reading far beyond the signal's own movement goes.
            expected, guilty = smooth[k], departure > max(limit, threshold * typical / spread[0], 2)
        if guilty:
            found.append(k)
            scaled[k, 0] = expected
    return np.array(found, dtype=int)
