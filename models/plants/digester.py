"""The head space of an anaerobic digester, from ADM1 with the BSM2 values of Rosen and Jeppsson.

Time is in days and pressure in bar. Hydrogen and methane are in kg COD/m³, and carbon dioxide in kmol/m³. The dissolved
gases S_h2, S_ch4 and S_co2 are parameters, with the benchmark's steady values; the liquid itself is not modelled.
The constants are as the package bsm2-python gives them.
"""

from typing import Any

import casadi as ca
import numpy as np

from mhe.models.model import Model

GAS_CONSTANT, TEMPERATURE, ATMOSPHERE = 0.083145, 308.15, 1.013
LIQUID_VOLUME, GAS_VOLUME, TRANSFER, PIPE = 3400.0, 300.0, 200.0, 5e4
STEADY = {"G_h2": 1.02410356e-5, "G_ch4": 1.6256072099814, "G_co2": 0.0141505346784}
DISSOLVED = {"S_h2": 2.359451e-7, "S_ch4": 0.0550887764460, "S_co2": 0.0099003912343}


def at_temperature(value: Any, enthalpy: Any) -> Any:
    """An equilibrium constant at 35 °C, from its value at 25 °C and the enthalpy in J/mol."""
    return value * np.exp(enthalpy * (1 / 298.15 - 1 / TEMPERATURE) / (100 * GAS_CONSTANT))


def build() -> Model:
    """The outputs are the gas flow at atmospheric pressure (m³/d) and the carbon dioxide in the head space."""
    gas, dissolved = (ca.vertcat(*map(ca.SX.sym, names)) for names in (STEADY, DISSOLVED))
    per_kmol = ca.DM([16, 64, 1])
    henry = ca.DM(at_temperature(np.array([7.8e-4, 0.0014, 0.035]), np.array([-4180, -14240, -19410])))
    partial = gas * GAS_CONSTANT * TEMPERATURE / per_kmol
    pressure = ca.sum1(partial) + float(0.0313 * np.exp(5290 * (1 / 298.15 - 1 / TEMPERATURE)))
    flow = PIPE * ca.fmax(pressure - ATMOSPHERE, 0)
    released = TRANSFER * (dissolved - per_kmol * henry * partial)
    return Model(
        x=gas,
        p=dissolved,
        p0=DISSOLVED,
        ode=(released * LIQUID_VOLUME - gas * flow) / GAS_VOLUME,
        y={"gas_flow": flow * pressure / ATMOSPHERE, "G_co2": gas[2]},
        bounds={name: (0, None) for name in (*STEADY, *DISSOLVED)},
    )


def carbon(dissolved_co2: Any, pH: Any) -> tuple[Any, Any]:
    """Inorganic carbon and bicarbonate (kmol/m³): S_HCO3 = S_co2 Ka/[H⁺], and S_IC = S_co2 + S_HCO3."""
    bicarbonate = dissolved_co2 * at_temperature(10**-6.35, 7646) * 10.0**pH
    return dissolved_co2 + bicarbonate, bicarbonate
