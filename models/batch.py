"""What the evaluators of an implicit map share: their settings, and the arrays that they work on."""

from dataclasses import dataclass

from mhe.checks import Array

INACCURATE, FAILED = 1, 2
MOST_STEPS = 2048
# The number of elements is checked again once a state has moved by this many tolerances.
MOVED = 5000
STATE_RTOL, ALGEBRAIC_RTOL = 1e-7, 1e-6


@dataclass(frozen=True)
class Stepping:
    """How a map is evaluated. `p` holds the parameters, and `atol` an absolute tolerance for each of [x; z].

    A `chained` map crosses an interval in several elements: none longer than `longest`, or, where that is None,
    as many as step doubling finds are needed. An `explicit` one also has its derivative checked.
    """

    p: Array
    atol: Array
    chained: bool = False
    longest: float | None = None
    explicit: bool = False


@dataclass(frozen=True)
class Batch:
    """Arrays with a row a point; rows may be strided. An evaluator fills `out`, and `jacobian` if it is there.

    `v` holds the first element's unknowns, as a warm start. The rest matter to chained maps only: `z` is the guess for
    a cold start, and `anchor` the state at which `steps` was chosen. `steps` = 0 asks for a new choice, and −m for a
    cold start with m elements.
    """

    x: Array
    u: Array
    v: Array
    out: Array
    jacobian: Array | None
    dt: Array
    z: Array
    steps: Array
    anchor: Array
