"""The double column of a cryogenic air separation unit: a stand-in, as a DAE of any size.

It is of the class used by Huang, Biegler and Patwardhan (Ind. Eng. Chem. Res. 49, 2010), but simpler: ideal phases and
no energy balances. The Antoine constants are those of Poling et al., used partly outside their fitted ranges. The
columns are our own.

With N stages a column, 1 is the sump and N the condenser of the high-pressure column (6 bar). That condenser drives
stage N + 1, the reboiler of the low-pressure column (1.3 bar), mole for mole. The sump's liquid enters the low-pressure
column 5/8 of the way up, and a share of the condensate refluxes its top, stage 2N. On each stage

    dM/dt = inflows − V − L,     M dx/dt = Σ inflow (its composition − x) − V (y − x),     L = L0 + (M − M0)/τ
    y = x + efficiency (y* − x),     y* = x psat(T)/P,     Σ y* = 1
"""

from typing import Any

import casadi as ca
import numpy as np

from mhe._base import checks
from mhe._base.checks import Array
from mhe.models.model import Model
from mhe.models.plants._stages import numbered, settle, symbols, vapour_pressures

INPUTS = {"air": 1.0, "oxygen_draw": 0.18, "reflux_share": 0.40 / 0.98}

_PARAMETERS = {"efficiency": 1.0, "liquid_fraction": 0.02}
_ANTOINE = ((8.61947, 255.68, -6.6), (8.81634, 319.013, -6.45), (8.74141, 304.227, -5.83))
_AIR = (0.7812, 0.2095)


def build(stages: int = 40) -> Model:
    """`stages` a column: 6 `stages` states and 8 `stages` equations, so 190 gives 1,520. Units are kmol, min and K.

    states      M_n, N2_n, O2_n: the holdup and the liquid's mole fractions on stage n; the rest is argon
    algebraics  T_n
    inputs      those in `INPUTS`, which holds their nominal values
    parameters  `efficiency`, the mismatch with ideal stages (1), and the air's `liquid_fraction`
    outputs     up to 8 temperatures, the holdups of the sump and the reboiler, and the purities of both gas products
    """
    top = checks.whole("stages", stages, minimum=4, maximum=800)
    reboiler, entry, last = top + 1, _entry(top), 2 * top
    names = numbered(("M", "N2", "O2"), last)
    states, T, u, p = symbols(names), symbols(numbered("T", last)), symbols(INPUTS), symbols(_PARAMETERS)
    air, oxygen_draw, share = ca.vertsplit(u)
    efficiency, boilup = p[0], (1 - p[1]) * air
    M, x, y, L, V, alg = {}, {}, {}, {}, {}, []
    for n, stage in enumerate(ca.vertsplit(states, 3), start=1):
        M[n], x[n] = stage[0], stage[1:]
        fractions = ca.vertcat(x[n], 1 - ca.sum1(x[n]))
        ideal = fractions * vapour_pressures(_ANTOINE, T[n - 1]) / (6e5 if n <= top else 1.3e5)
        alg.append(ca.sum1(ideal) - 1)
        y[n] = x[n] + efficiency * (ideal[:2] - x[n])
        flow, holdup, lag = _hydraulics(n, top)
        L[n] = flow + (M[n] - holdup) / lag
        V[n] = 0 if n == top else boilup if n <= reboiler else boilup - oxygen_draw

    def inflows(n: int) -> list[tuple[Any, Any]]:
        """(flow, composition) of each stream that enters stage n."""
        below = [(air, ca.DM(_AIR))] if n == 1 else [] if n == reboiler else [(boilup if n == top else V[n], y[n - 1])]
        refluxes = {top - 1: [((1 - share) * L[top], x[top])], top: [], last: [(share * L[top], x[top])]}
        above = refluxes[n] if n in refluxes else [(L[n + 1], x[n + 1])]
        return below + above + ([(L[1], x[1])] if n == entry else [])

    ode = []
    for n in x:
        streams = inflows(n)
        mixing = sum(flow * (composition - x[n]) for flow, composition in streams)
        ode += [sum(flow for flow, _ in streams) - V[n] - L[n], (mixing - V[n] * (y[n] - x[n])) / M[n]]
    # The temperature changes only within a few stages of a feed or an end, however tall the column is.
    sensors = sorted({1, min(4, top), min(7, top), reboiler, max(entry - 3, reboiler), entry, last - 1, last})
    return Model(
        x=states,
        z=T,
        u=u,
        p=p,
        p0=_PARAMETERS,
        z0=np.repeat([98.0, 87.0], top),
        ode=ca.vertcat(*ode),
        alg=alg,
        y={
            **{f"T_{n}": T[n - 1] for n in sensors},
            "sump": M[1],
            "reboiler": M[reboiler],
            "oxygen_purity": y[reboiler][1],
            "nitrogen_purity": y[last][0],
        },
        bounds={name: (0, None if name.startswith(("M", "efficiency")) else 1) for name in [*names, *_PARAMETERS]},
    )


def steady_state(model: Model) -> Array:
    """The state at the nominal inputs and the model's `p0`, reached from columns full of liquid air."""
    top = len(model.algebraics) // 2
    start = [(_hydraulics(n, top)[1], *_AIR) for n in range(1, 2 * top + 1)]
    return settle(model, np.ravel(start), INPUTS, 100 * top)


def _entry(top: int) -> int:
    """The stage that the sump's liquid enters."""
    return top + round(5 * top / 8)


def _hydraulics(n: int, top: int) -> tuple[float, float, float]:
    """(L0, M0, τ) of stage n."""
    vessels = {1: (0.60, 2.0, 2.0), top: (0.98, 1.0, 2.0), top + 1: (0.02, 3.0, 2.0)}
    return vessels.get(n, (0.58 if n < top else 1.0 if n <= _entry(top) else 0.40, 0.1, 0.1))
