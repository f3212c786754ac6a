"""What the evaluators of an implicit map share: their settings, and the arrays that they work on."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from mhe._base.checks import Array
from mhe.models.explicit import Rates

# Past this many elements an interval holds a switch or a singularity, and more would not cure it.
MOST_STEPS = 2048
# The number of elements is checked again once a state has moved by this many tolerances: up to 5 % of its magnitude.
MOVED = 5000
# Relative tolerances of Newton's last step. The error that remains is about its square.
STATE_RTOL, ALGEBRAIC_RTOL = 1e-7, 1e-6
# An element can be shortened, so Newton's method gives up early on it; algebraic equations have no such remedy.
ELEMENT_ITERATIONS, ALGEBRAIC_ITERATIONS = 15, 80
# A smooth interval seldom needs this many elements. Across a kink more of them gain little, so an error of this share
# of the process noise's standard deviation then passes; it adds a quarter of a percent to its variance.
ROUGH_FROM, ROUGH = 16, 0.05
# A point that a solver tries gets at most this many times the elements that its interval had, or else this many.
TRIAL_GROWTH, TRIAL_STEPS = 4, 64
# The probe's size in tolerances, which holds the derivative to about 1 %.
PROBE = 100
# An implicit element costs about five explicit ones, and an interval needs a few, so past this many it is cheaper.
MOST_EXPLICIT = 8


@dataclass(frozen=True)
class Stepping:
    """How a map is evaluated. `p` holds the parameters, and `atol` an absolute tolerance for each of [x; z].

    A `chained` map crosses an interval in several elements: none longer than `longest`, or, where that is None,
    as many as step doubling finds are needed for `tolerance` (n,). From `ROUGH_FROM` elements on, an error up to
    `rough` (n,) passes too. With `rates`, explicit elements are tried first. The entry `clock` of u, unless that is
    −1, advances with the time. The entries `noises` of the state end an interval as 0.
    """

    p: Array
    atol: Array
    chained: bool = False
    longest: float | None = None
    tolerance: Array = field(default_factory=lambda: np.zeros(0))
    rough: Array = field(default_factory=lambda: np.zeros(0))
    rates: Rates | None = None
    clock: int = -1
    noises: slice = field(default_factory=lambda: slice(0, 0))

    @property
    def probe(self) -> Array:
        """Where a derivative is wanted, step doubling starts this far from the state.

        A state at rest shows no error, however wrong its derivative. The irregular pattern stirs every mode.
        """
        pattern = np.cos(2.4 * np.arange(len(self.tolerance)) ** 1.5)
        return PROBE * self.tolerance * (pattern + np.sign(pattern)) / 1.5


@dataclass(frozen=True)
class Batch:
    """Arrays with a row a point; rows may be strided. An evaluator fills `out`, and `jacobian` if it is there.

    `v` holds the first element's unknowns, as a warm start. The rest matter to chained maps only: `z` is the guess for
    a cold start, and `checked_at` the state at which `steps` was chosen. `steps` = 0 asks for a new choice, and −m for
    a cold start with m implicit elements. `explicit` is 1 where the elements that were chosen are explicit.
    """

    x: Array
    u: Array
    v: Array
    out: Array
    jacobian: Array | None
    dt: Array
    z: Array
    steps: Array
    explicit: Array
    checked_at: Array


class Evaluator(Protocol):
    """A map bound to a batch. `inaccurate` turns true, and stays so, once `MOST_STEPS` elements have not sufficed."""

    inaccurate: bool

    @property
    def elements(self) -> int:
        """How many it has crossed so far."""

    def __call__(self, first: int, last: int) -> bool:
        """Evaluate the rows from `first` up to `last`. False if any failed; such a row has NaN in `out`."""
