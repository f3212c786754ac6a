"""A methanol, ethanol and 1-propanol column of 42 stages with a side rectifier of 11: a stand-in, as a DAE.

It has the class and size of the column of Kühl et al. (Comput. Chem. Eng. 35, 2011); its flows and holdups are our
own. The Antoine constants are those of Poling et al., and the Wilson constants are ChemSep's, which lack the
ethanol-propanol pair; we take that as ideal. Holdups, molar flows and the pressure (1 atm) are constant.

Stage 1 is the reboiler and 42 the condenser. Vapour from stage 13 rises through stages 43 to 52 to the side condenser,
53, and the liquid returns to 13. Liquid feed enters stage 26. Each temperature solves Σ γ x psat(T) = P.
"""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from mhe._base import checks
from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe.models.model import Model
from mhe.models.plants._stages import numbered, settle, symbols, vapour_pressures

INPUTS = {"feed": 1.0, "boilup": 3.2, "distillate": 0.3, "side_distillate": 0.3}

_PARAMETERS = {"feed_methanol": 0.3, "feed_ethanol": 0.3, "side_vapour": 1.2}
_ANTOINE = ((10.20277, 1580.08, -33.65), (10.33675, 1648.22, -42.232), (9.99991, 1512.94, -67.343))
_WILSON_A = ca.DM([[0, 0.364742, 0.610384], [-0.364742, 0, 0], [-0.610384, 0, 0]])
_WILSON_B = ca.DM([[0, 33.0626, -75.5864], [-72.2954, 0, 0], [17.0500, 0, 0]])
_STAGES, _DRAW, _FEED, _TOP = 53, 13, 26, 42


def build(sensors: Sequence[int] = (4, 8, 12, 17, 22, 28, 33, 38, 45, 50)) -> Model:
    """106 states and 53 algebraic variables, in kmol, min and K.

    states      methanol_n, ethanol_n: the liquid's mole fractions on stage n; the rest is propanol
    algebraics  T_n
    inputs      the flows in `INPUTS`, which holds their nominal values
    parameters  feed_methanol, feed_ethanol, and side_vapour, the flow that the side rectifier takes
    outputs     T_n on the stages in `sensors`
    """
    stages = [checks.whole("sensors", n, minimum=1, maximum=_STAGES) for n in sensors] if np.ndim(sensors) == 1 else []
    if not stages or len(set(stages)) < len(stages):
        raise InputError(f"sensors: expected a list of different stages, got {sensors!r:.80}")
    names = numbered(("methanol", "ethanol"), _STAGES)
    states, T, u, p = symbols(names), symbols(numbered("T", _STAGES)), symbols(INPUTS), symbols(_PARAMETERS)
    feed, boilup, distillate, side_distillate = ca.vertsplit(u)
    x = dict(enumerate(ca.vertsplit(states, 2), start=1))
    vapour = {n: _vapour(x[n], T[n - 1]) for n in x}
    y = {n: fractions[:2] for n, fractions in vapour.items()}
    side_vapour, top_vapour = p[2], boilup - p[2]
    reflux, side_reflux = top_vapour - distillate, side_vapour - side_distillate

    def liquid(n: int) -> Any:
        """The flow that leaves stage n of the main column."""
        return reflux + (n <= _FEED) * feed + (n <= _DRAW) * side_reflux

    ode = {1: (liquid(2) * (x[2] - x[1]) - boilup * (y[1] - x[1])) / 10}
    for n in range(2, _TOP):
        ode[n] = liquid(n + 1) * (x[n + 1] - x[n]) + (boilup if n <= _DRAW else top_vapour) * (y[n - 1] - y[n])
    ode[_FEED] += feed * (p[:2] - x[_FEED])
    ode[_DRAW] += side_reflux * (x[_TOP + 1] - x[_DRAW])
    ode[_TOP] = top_vapour * (y[_TOP - 1] - x[_TOP]) / 5
    for n in range(_TOP + 1, _STAGES):
        ode[n] = side_reflux * (x[n + 1] - x[n]) + side_vapour * (y[_DRAW if n == _TOP + 1 else n - 1] - y[n])
    ode[_STAGES] = side_vapour * (y[_STAGES - 1] - x[_STAGES]) / 5
    return Model(
        x=states,
        z=T,
        u=u,
        p=p,
        p0=_PARAMETERS,
        z0=np.full(_STAGES, 352.0),
        ode=ca.vertcat(*ode.values()),
        alg=[ca.sum1(fractions) - 1 for fractions in vapour.values()],
        y={f"T_{n}": T[n - 1] for n in stages},
        bounds={**dict.fromkeys([*names, "feed_methanol", "feed_ethanol"], (0, 1)), "side_vapour": (0, None)},
    )


def steady_state(model: Model) -> Array:
    """The state at the nominal inputs and the model's `p0`, reached from a column full of feed."""
    return settle(model, np.tile([model.p0["feed_methanol"], model.p0["feed_ethanol"]], _STAGES), INPUTS, 40_000)


def _vapour(light: Any, T: Any) -> Any:
    """γ x psat/P for all three components, with Wilson's γ."""
    x = ca.vertcat(light, 1 - ca.sum1(light))
    interaction = ca.exp(_WILSON_A + _WILSON_B / T)
    sums = interaction @ x
    activity = ca.exp(1 - interaction.T @ (x / sums)) / sums
    return activity * x * vapour_pressures(_ANTOINE, T) / 101325
