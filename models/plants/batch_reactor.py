"""The isothermal gas-phase reactors of Haseltine and Rawlings (Ind. Eng. Chem. Res. 44, 2005).

Only the total pressure is measured. The rate constants of cases 1 and 2 are as public implementations give them;
the flow of case 3 is recalled and unconfirmed. The sources state no time unit.
"""

import casadi as ca

from mhe._base import checks
from mhe.models.model import Model


def build(case: int = 2) -> Model:
    """Case 1: 2A → B (pA, pB in atm). Case 2: A ⇌ B + C, 2B ⇌ C (cA, cB, cC in mol/L). Case 3: case 2 with a feed."""
    if checks.whole("case", case, minimum=1, maximum=3) == 1:
        pA, pB, k = (ca.SX.sym(name) for name in ("pA", "pB", "k"))
        return Model(
            x=[pA, pB],
            p=[k],
            p0={"k": 0.16},
            ode=[-2 * k * pA**2, k * pA**2],
            y={"pressure": pA + pB},
            bounds={"pA": (0, None), "pB": (0, None)},
        )
    constants = {"k1": 0.5, "k1_reverse": 0.05, "k2": 0.2, "k2_reverse": 0.01}
    cA, cB, cC = x = [ca.SX.sym(name) for name in ("cA", "cB", "cC")]
    k1, k1_reverse, k2, k2_reverse = p = [ca.SX.sym(name) for name in constants]
    first, second = k1 * cA - k1_reverse * cB * cC, k2 * cB**2 - k2_reverse * cC
    ode = ca.vertcat(-first, first - 2 * second, first + second)
    if case == 3:
        ode += (ca.DM([0.5, 0.05, 0]) - ca.vertcat(*x)) / 100
    bounds = {symbol.name(): (0, None) for symbol in x}
    return Model(x=x, p=p, p0=constants, ode=ode, y={"pressure": 32.84 * (cA + cB + cC)}, bounds=bounds)
