"""Four tanks and two pumps, after Johansson (IEEE Trans. Control Syst. Technol. 8, 2000).

Tank 3 drains into tank 1, and tank 4 into tank 2. Pump 1 feeds tanks 1 and 4, and pump 2 tanks 2 and 3. A stand-in:
the constants are recalled from that paper and unconfirmed, and the stray inflows and the four sensors are our choice.
"""

import casadi as ca

from mhe.models.model import Model

AREAS, OUTLETS = (28.0, 32.0, 28.0, 32.0), (0.071, 0.057, 0.071, 0.057)  # cm²
PUMP_GAINS, LOWER_SHARES = (3.33, 3.35), (0.7, 0.6)  # cm³/(V s), and what goes to the lower tank
GRAVITY = 981.0  # cm/s²


def build() -> Model:
    """Levels h1 to h4 (cm), all read; pump voltages v1 and v2; stray inflows d3 and d4 (cm³/s). Time in seconds."""
    h = [ca.SX.sym(f"h{i}") for i in (1, 2, 3, 4)]
    v, d = [ca.SX.sym("v1"), ca.SX.sym("v2")], [ca.SX.sym("d3"), ca.SX.sym("d4")]
    drained = [outlet * ca.sqrt(2 * GRAVITY * level) for outlet, level in zip(OUTLETS, h, strict=True)]
    pumped = [gain * voltage for gain, voltage in zip(PUMP_GAINS, v, strict=True)]
    inflows = [
        LOWER_SHARES[0] * pumped[0] + drained[2],
        LOWER_SHARES[1] * pumped[1] + drained[3],
        (1 - LOWER_SHARES[1]) * pumped[1] + d[0],
        (1 - LOWER_SHARES[0]) * pumped[0] + d[1],
    ]
    return Model(
        x=h,
        u=v,
        p=d,
        p0=[0, 0],
        ode=[(inflow - outflow) / area for inflow, outflow, area in zip(inflows, drained, AREAS, strict=True)],
        y={level.name(): level for level in h},
        bounds={level.name(): (0, None) for level in h},
    )
