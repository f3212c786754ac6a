"""Skogestad's Column A: a binary distillation column of 41 stages, with its two level loops closed.

Relative volatility and molar flows are constant, and there is no vapour holdup. Stage 1 is the reboiler, 21 takes the
feed and 41 is the total condenser. The equations and constants are those of Skogestad's own files (colamod.m). They
define no sensors, so that choice is ours.
"""

from collections.abc import Sequence

import casadi as ca
import numpy as np
from scipy.optimize import brentq

from mhe._base import checks
from mhe._base.checks import Array
from mhe.models.model import Model

STAGES, FEED_STAGE = 41, 21
HOLDUP, HYDRAULIC_LAG, LEVEL_GAIN = 0.5, 0.063, 10.0  # kmol, min, 1/min
VOLATILITY = 1.5
BOILING_POINTS = 341.9, 355.4  # K, of the light and the heavy component
NOMINAL_INPUT = (2.70629, 3.20629, 1.0)


def build(temperatures: Sequence[int] = (5, 10, 15, 25, 30, 35)) -> Model:
    """States x1 to x41 (light fractions) and M1 to M41 (kmol); inputs L, V, F (kmol/min); time in minutes.

    Parameters: the feed's light fraction zF and liquid fraction qF, and the relative volatility alpha. Outputs: T5,
    T10, ... (K) on the stages in `temperatures`, the end holdups M1 and M41, and the product analyses xB and xD.
    """
    sensed = [checks.whole("temperatures", stage, minimum=1, maximum=STAGES) for stage in temperatures]
    x, M = ([ca.SX.sym(f"{letter}{i + 1}") for i in range(STAGES)] for letter in "xM")
    L, V, F, zF, qF, alpha = (ca.SX.sym(name) for name in ("L", "V", "F", "zF", "qF", "alpha"))
    feed, top = FEED_STAGE - 1, STAGES - 1
    # What flows into each stage and out of it, as (rate, light fraction).
    entering: list[list[tuple[ca.SX, ca.SX]]] = [[(F, zF)] if i == feed else [] for i in range(STAGES)]
    leaving = [[(0.5 + LEVEL_GAIN * (M[i] - HOLDUP), x[i])] if i in (0, top) else [] for i in range(STAGES)]
    for i in range(top):
        vapour = V + (1 - qF) * F if i >= feed else V, alpha * x[i] / (1 + (alpha - 1) * x[i])
        nominal = NOMINAL_INPUT[0] + (NOMINAL_INPUT[2] if i < feed else 0)
        liquid = L if i + 1 == top else nominal + (M[i + 1] - HOLDUP) / HYDRAULIC_LAG, x[i + 1]
        for stream, source, target in ((vapour, i, i + 1), (liquid, i + 1, i)):
            leaving[source].append(stream)
            entering[target].append(stream)
    streams = [into + [(-rate, light) for rate, light in out] for into, out in zip(entering, leaving, strict=True)]
    mixing = [sum(rate * (light - x[i]) for rate, light in streams[i]) / M[i] for i in range(STAGES)]
    filling = [sum(rate for rate, _ in flows) for flows in streams]
    readings = {f"T{i}": BOILING_POINTS[0] * x[i - 1] + BOILING_POINTS[1] * (1 - x[i - 1]) for i in sensed}
    return Model(
        x=x + M,
        u=[L, V, F],
        p=[zF, qF, alpha],
        p0={"zF": 0.5, "qF": 1.0, "alpha": VOLATILITY},
        ode=mixing + filling,
        y={**readings, "M1": M[0], f"M{STAGES}": M[top], "xB": x[0], "xD": x[top]},
        bounds={**{s.name(): (0, 1) for s in [*x, zF]}, **{s.name(): (0, None) for s in M}, "alpha": (1, None)},
    )


def nominal_state() -> Array:
    """The steady state at `NOMINAL_INPUT` and the default parameters, stage by stage from the reboiler up."""
    L, V, F = NOMINAL_INPUT

    def profile(bottom: float) -> list[float]:
        x = [bottom]
        for stage in range(1, STAGES):
            rising = V * VOLATILITY * x[-1] / (1 + (VOLATILITY - 1) * x[-1]) + (L + F - V) * bottom
            x.append(rising / (L + F) if stage < FEED_STAGE else (rising - 0.5 * F) / L)
        return x

    bottom = brentq(lambda bottom: (profile(bottom)[-1] + bottom) / 2 - 0.5, 0.0099, 0.0101, xtol=1e-15)
    return np.array(profile(bottom) + [HOLDUP] * STAGES)
