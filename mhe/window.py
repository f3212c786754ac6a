"""The data of the window problem, and its present solution: one table with a row a node."""

from math import prod

import numpy as np

from mhe.checks import Array
from mhe.problem import Problem


class Window:
    """The first `count` rows are in use. Each column is a view of `table`, so that sliding is one move.

    Of the node:
        t, y, u          time, readings (NaN if missing), and the input that the outputs see
        whiten, weight   T (lower triangular), which standardises the readings, and the robust loss's weights
        lower, upper     the limits of [ξ; g]
        x, z             the solution so far; x holds the states and the unknowns
        costate          λ, such that the noise that led here is Q λ (at the first node, x − mean = cov λ)
        active           −1 or 1 where [ξ; g] was on its lower or upper limit in the last solution
        filtered, bound  the estimate when this was the last node, and whether constraints shaped it
        expected         the one-step prediction of the readings
        extra, failed    1 for a node that a late or repeated reading added, and for one whose solve failed
    Of the interval that follows:
        dt, held, noise  length, input and Q
        steps, anchor, v the discretisation's state (see `Batch`)

    `mean` and `cov` are the Gaussian prior of the first node.
    """

    t: Array
    y: Array
    u: Array
    whiten: Array
    weight: Array
    lower: Array
    upper: Array
    x: Array
    z: Array
    costate: Array
    active: Array
    filtered: Array
    bound: Array
    expected: Array
    extra: Array
    failed: Array
    dt: Array
    held: Array
    noise: Array
    steps: Array
    anchor: Array
    v: Array

    def __init__(self, problem: Problem, capacity: int) -> None:
        system = problem.system
        n, ny, limited = system.n, system.ny, (len(problem.lower),)
        self.shapes: dict[str, tuple[int, ...]] = {
            **dict.fromkeys(("t", "bound", "extra", "failed", "dt", "steps"), ()),
            **dict.fromkeys(("x", "costate", "filtered", "anchor"), (n,)),
            **dict.fromkeys(("y", "weight", "expected"), (ny,)),
            **dict.fromkeys(("u", "held"), (system.nu,)),
            **dict.fromkeys(("lower", "upper", "active"), limited),
            "z": (system.nz,),
            "v": (system.step.nv,),
            "whiten": (ny, ny),
            "noise": (n, n),
        }
        self.table = np.zeros((capacity, sum(map(prod, self.shapes.values()))))
        self.columns: dict[str, slice] = {}
        start = 0
        for name, shape in self.shapes.items():
            self.columns[name] = span = slice(start, start + prod(shape))
            setattr(self, name, self.table[:, span].reshape(capacity, *shape))
            start = span.stop
        self.count = 1
        self.mean, self.cov = system.mean.copy(), system.P0.copy()
        self.y[0], self.weight[0], self.lower[0], self.upper[0] = np.nan, 1, problem.lower, problem.upper
        self.blank = self.table[0].copy()

    def insert(self, k: int) -> None:
        """Make row k a node without readings; the rows from k on move up by one."""
        self.table[k + 1 : self.count + 1] = self.table[k : self.count]
        self.table[k] = self.blank
        self.count += 1
