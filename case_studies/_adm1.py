"""The full ADM1 of the package bsm2-python, as an independent plant for the digester study."""

from itertools import groupby

import numpy as np
from scipy.integrate import solve_ivp

from mhe._base.checks import Array
from mhe._base.errors import EstimationError
from mhe.models.plants import digester

# The benchmark feed of Rosen and Jeppsson, in the package's order. Entries 12 to 15 are the degradable solids.
FEED = [0.01, *[0.001] * 6, 1e-8, 1e-5, 0.04, 0.01, 0.02, 2, 5, 20, 5, 0, *[0.01] * 6, 25, 0.04, 0.02]
FLOW = 170.0


def simulate(flow: Array, strength: Array, dt: float) -> dict[str, Array]:
    """From the benchmark's steady state, with the feed's flow and solids multiplied by one value a sample.

    Raises ImportError without the package. Nothing of our own digester model goes into the result.
    """
    from bsm2_python.bsm2.adm1_bsm2 import adm1equations
    from bsm2_python.bsm2.init.adm1init_bsm2 import DIGESTERINIT, DIGESTERPAR, DIM_D

    # Compiling the equations would take longer than running them as they are.
    equations = getattr(adm1equations, "py_func", adm1equations)

    def advance(state: Array, times: Array, flow: float, strength: float) -> Array:
        feed = np.zeros(42)
        feed[:26], feed[35:37] = FEED, (FLOW * flow, 35)
        feed[12:16] *= strength
        arguments = feed, DIGESTERPAR, digester.TEMPERATURE, DIM_D
        path = solve_ivp(equations, (0, times[-1]), state, "BDF", times, args=arguments, rtol=1e-7, atol=1e-12)
        if not path.success:
            raise EstimationError(f"the ADM1 simulation failed: {path.message}")
        return path.y.T

    rows = [advance(np.array(DIGESTERINIT, dtype=float), np.array([600.0]), 1, 1)[0]]
    for setting, samples in groupby(zip(flow[:-1], strength[:-1], strict=True)):
        rows += list(advance(rows[-1], dt * np.arange(1, len(list(samples)) + 1, dtype=float), *setting))
    y = np.array(rows).T
    charge = y[24] + y[10] - y[31] - y[30] - y[29] / 64 - y[28] / 112 - y[27] / 160 - y[26] / 208 - y[25]
    water = digester.at_temperature(1e-14, 55900)
    pressure = (y[32] / 16 + y[33] / 64 + y[34]) * 0.083145 * 308.15 + 0.0556677
    return {
        **dict(zip(("G_h2", "G_ch4", "G_co2"), y[32:35], strict=True)),
        **{"S_ch4": y[8], "S_co2": y[9] - y[30], "S_IC": y[9], "S_HCO3": y[30]},
        "pH": -np.log10(2 * water / (charge + np.sqrt(charge**2 + 4 * water))),
        "gas_flow": 5e4 * (pressure - 1.013) * pressure / 1.013,
    }
