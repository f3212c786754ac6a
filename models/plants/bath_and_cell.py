"""A thick-walled pressure cell in a heated air bath: a stand-in for the rig of Won, Yoon, Lee and Lee (2007).

Their paper (Korean Chem. Eng. Res. 45) gives the layout, the 4 to 20 mA heater signal and the natural cooling, but no
model or data. Every equation and number here is ours. Time is in minutes, and temperatures are in °C.
"""

import casadi as ca

from mhe._base import checks
from mhe.models.model import Model


def build(layers: int = 4) -> Model:
    """Heat flows from the heater through the bath's air and `layers` layers of wall to the cell, which is measured."""
    layers = checks.whole("layers", layers, minimum=1, maximum=100)
    x = [ca.SX.sym(name) for name in ("heater", "bath", *(f"wall_{i}" for i in range(layers)), "cell")]
    current, ambient = ca.SX.sym("current"), ca.SX.sym("ambient")
    capacities = [1500, 6000, *[2400 / layers] * layers, 150]  # J/K
    conductances = [10, 1.5, *[0.8 * layers] * (layers - 1), 0.5]  # W/K, from each body to the next
    flows = [25 * (current - 4), *(G * (x[i] - x[i + 1]) for i, G in enumerate(conductances)), 0]  # W
    gains = [flows[i] - flows[i + 1] for i in range(len(x))]
    # Natural convection grows with the 5/4 power of the difference in temperature. The 1 keeps it smooth at zero.
    excess = x[1] - ambient
    gains[1] -= 1.8 * excess * (excess**2 + 1) ** 0.125
    ode = [60 * gain / capacity for gain, capacity in zip(gains, capacities, strict=True)]
    return Model(x=x, u=[current], p=[ambient], p0={"ambient": 22.0}, ode=ode, y={"T": x[-1]})
