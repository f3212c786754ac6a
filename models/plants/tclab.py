"""The Temperature Control Lab: two heaters with a sensor on each, as APMonitor's course models it.

The constants and nominal parameters are the published ones. Boards differ a good deal, so estimate the parameters.
"""

import casadi as ca

from mhe.models.model import Model

HEAT_CAPACITY = 0.004 * 500  # J/K
AREA, SHARED_AREA = 1e-3, 2e-4  # m², towards the room and towards the other heater
RADIATION = 0.9 * 5.67e-8  # W/(m² K⁴)
KELVIN = 273.15


def build() -> Model:
    """Heater temperatures H1, H2 and sensor temperatures T1, T2 (°C), driven by Q1, Q2 (%). Time is in seconds.

        flux(a, b) = U (a − b) + ε σ (a⁴ − b⁴)
        m Cp dH1/dt = A flux(Ta, H1) + As flux(H2, H1) + alpha1 Q1,   and likewise H2
        tau dTi/dt = Hi − Ti

    The parameters are U (W/(m² K)), alpha1 and alpha2 (W/%), tau (s) and the room temperature Ta (°C).
    """
    nominal = {"U": 10.0, "alpha1": 0.01, "alpha2": 0.0075, "tau": 20.0, "Ta": 23.0}
    H1, H2, T1, T2 = x = [ca.SX.sym(name) for name in ("H1", "H2", "T1", "T2")]
    Q1, Q2 = u = [ca.SX.sym(name) for name in ("Q1", "Q2")]
    U, alpha1, alpha2, tau, Ta = p = [ca.SX.sym(name) for name in nominal]

    def flux(source: ca.SX, sink: ca.SX) -> ca.SX:
        return U * (source - sink) + RADIATION * ((source + KELVIN) ** 4 - (sink + KELVIN) ** 4)

    exchange = SHARED_AREA * flux(H2, H1)
    ode = [
        (AREA * flux(Ta, H1) + exchange + alpha1 * Q1) / HEAT_CAPACITY,
        (AREA * flux(Ta, H2) - exchange + alpha2 * Q2) / HEAT_CAPACITY,
        (H1 - T1) / tau,
        (H2 - T2) / tau,
    ]
    bounds = {"U": (0, None), "alpha1": (0, None), "alpha2": (0, None), "tau": (1, None)}
    return Model(x=x, u=u, p=p, p0=nominal, ode=ode, y={"T1": T1, "T2": T2}, bounds=bounds)
