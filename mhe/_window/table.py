"""The memory of a window: its rows, their room, and their stored form."""

from ctypes import addressof, memmove
from math import inf, prod
from typing import Any

import numpy as np

from mhe._base.checks import Array
from mhe._base.priors import Gaussian, Mixture
from mhe._engine import algebra
from mhe._engine.structures import STRUCTURES, aligned
from mhe._window.columns import Nodes, Solution, Sweep, shapes
from mhe._window.problem import Problem
from mhe.models.batch import Batch
from mhe.models.gaps import MOST_PIECES

# A window that is longer than this starts with room for this many intervals, and grows as they come.
FIRST_ROOM = 126
# A challenger integrates 2n + 1 points a node, which is too slow for more variables than this.
LARGEST_CHALLENGED = 40
# Nodes that have left are remembered for it: enough to reach back before a doubt, and few enough to stay in the cache.
LONGEST_MEMORY, MEMORY_BYTES = 60, 2**18
# The periods inside gaps take no more memory than this; beyond it they count towards the horizon, as empty rows do.
GAP_BYTES = 2**28


class Table(Nodes):
    """The last `length` intervals. Its columns are read-only, but for `x`, which a user's solver may write.

    `prior` is the Gaussian arrival cost of the first node; under a `mixture` it is the local model of that. `marks`
    holds the counts and flags that C shares; structures.h explains them.
    """

    def __init__(self, problem: Problem, length: float) -> None:
        super().__init__(STRUCTURES["Marks"]())
        system = problem.system
        n, ny, ng = system.n, system.ny, problem.ng
        sizes = {"n": n, "ny": ny, "nu": system.nu, "nz": system.nz, "nv": system.step.nv, "nl": n + ng, "ne": ny + ng}
        challenged = n <= LARGEST_CHALLENGED and not problem.linear
        sizes |= {"nd": len(problem.directions), "nm": ny + len(problem.equalities), "nr": n * challenged, "two": 2}
        sizes["ns"] = system.nx * (system.diffuses or system.flexible)
        sizes["patches"] = algebra.patches(n)
        self.problem, self.length = problem, length
        self.sweep, self._own = Sweep(self.marks), Nodes(self.marks)
        self.prior = Gaussian(system.mean.copy(), system.P0.copy())
        self.mixture: Mixture | None = None
        self._shapes = shapes(Nodes, sizes) | shapes(Sweep, sizes)
        ends = np.cumsum([0, *map(prod, self._shapes.values())]).tolist()
        self.offsets = dict(zip(self._shapes, ends, strict=False))
        self.solution_width = ends[len(shapes(Solution, sizes))]
        self._width = -(-ends[-1] // 8) * 8
        self.memory = min(LONGEST_MEMORY, MEMORY_BYTES // (8 * self._width)) if challenged and length < inf else 0
        self.gap_room = min(MOST_PIECES, GAP_BYTES // (8 * self._width))
        self._allocate(int(min(length, FIRST_ROOM)) + 2)
        self.marks.count, own = 1, self._own
        own.y[0], own.weight[0], own.lower[0], own.upper[0] = np.nan, 1, problem.lower, problem.upper
        own.fresh[0], self.marks.settling = np.nan, bool(problem.drift_losses)
        self.blank = self.table[0, : self.offsets["noise"]].copy()
        self.follow_tuning()

    def follow_tuning(self) -> None:
        """Give the nodes to come the problem's present bounds and diffusion."""
        problem = self.problem
        for name, value in (
            ("lower", problem.lower),
            ("upper", problem.upper),
            ("diffusion", problem.system.diffusion),
        ):
            size = prod(self._shapes[name])
            self.blank[self.offsets[name] :][:size] = value.ravel()[:size]

    @property
    def count(self) -> int:
        return int(self.marks.count)

    def overfull(self, coming: int) -> bool:
        """Whether the first node must leave, so that `coming` more fit."""
        marks = self.marks
        length = self.length + self.memory * marks.holding
        return bool(marks.count - marks.extras + coming > length + 1 or (marks.extras and self.extra[0]))

    def reserve(self, count: int) -> bool:
        """Make room for `count` nodes. True if that took a new `table`."""
        marks = self.marks
        rows, room = self.table[marks.first - marks.past : marks.first + marks.count], len(self.table) - self.memory
        if moved := count > room:
            self._allocate(
                max(count, int(min(1.5 * room, max(self.length + 2 + self.memory * marks.holding, count + 2))))
            )
        if moved or marks.first + count > len(self.table):
            marks.first, self.table[: len(rows)] = marks.past, rows
        return moved

    def batches(self) -> tuple[Batch, Batch]:
        """The intervals and the nodes of the whole table, for the integrator, which keeps its warm starts in them."""
        own, sweep = self._own.views, self.sweep.views
        rest = own["dt"], own["z"], own["steps"], own["explicit"], own["checked_at"]
        intervals = Batch(own["x"], own["held"], own["v"], sweep["F"], sweep["A"], *rest)
        return intervals, Batch(own["x"], own["u"], own["z"], sweep["E"], sweep["C"], *rest)

    # The stored state

    _FLAGS = ("read", "linearised", "constrained", "slid", "holding", "challenging", "recovered")
    _MARKS = (*_FLAGS, "attempts", "wait", "inside_wait", "kept", "lag", "leap", "collapse", "step", "bend", "sway")
    _LINEARISATION = ("point", "F", "A", "E", "C", "start")
    _CURVATURE = ("curved_at", "dA", "dC")
    _PAST_NODES = (
        "t",
        "y",
        "u",
        "z",
        "whiten",
        "weight",
        "fresh",
        "dt",
        "held",
        "noise",
        "challenged",
        "rival_mean",
        "rival_cov",
        "rival_cost",
    )
    _PAST_SWEEP = ("point", "ahead", "predicted", "surprise", "variances")

    def state(self) -> dict[str, Any]:
        """Every quantity by name. The linearisation is there so that a restored run continues bit for bit."""
        state = {key: view for key, view in self._stored().items() if view.size or key.startswith("window.")}
        state |= {f"prior.{name}": value for name, value in self.prior._asdict().items()}
        if self.mixture:
            state |= {f"mixture.{name}": getattr(self.mixture, name) for name in ("weights", "means", "covs")}
        return state | {name: getattr(self.marks, name) for name in self._MARKS}

    def load(self, state: dict[str, Any]) -> None:
        """The reverse of `state`, once there is room for its nodes."""
        marks, past = self.marks, len(state.get("past.t", ()))
        if past > self.memory:
            raise ValueError(f"it remembers {past} nodes")
        marks.first, marks.past, marks.count = past, past, len(state["window.t"])
        for key, view in self._stored().items():
            # A curvature or a challenge that has not been started has nothing to store.
            unused = key.startswith(("curvature.", "window.rival", "window.diffusion")) and key not in state
            view[:] = 0 if unused or not view.size else state[key].reshape(view.shape)
        marks.settling = bool(self.problem.drift_losses or self.side.any())
        self._set_prior(Gaussian(state["prior.mean"], state["prior.cov"]))
        if "mixture.weights" in state:
            self.mixture = Mixture(state["mixture.weights"], state["mixture.means"], state["mixture.covs"])
        marks.extras, marks.mixture = np.count_nonzero(self.extra), self.mixture is not None
        limits = slice(self.problem.system.n, None)
        if (self.lower != self.problem.lower)[:, limits].any() or (self.upper != self.problem.upper)[:, limits].any():
            raise ValueError("its constraints have other limits")
        for name in self._MARKS:
            setattr(marks, name, state[name])

    def copy(self) -> tuple[Any, ...]:
        """Everything as it lies in memory, for `put_back`."""
        marks = self.marks
        rows = self.table[marks.first - marks.past : marks.first + marks.count].copy()
        return bytes(marks), rows, Gaussian(self.prior.mean.copy(), self.prior.cov.copy()), self.mixture

    def put_back(self, copy: tuple[Any, ...]) -> None:
        marks, rows, (self.prior.mean[:], self.prior.cov[:]), self.mixture = copy
        memmove(addressof(self.marks), marks, len(marks))
        self.marks.first, self.table[: len(rows)] = self.marks.past, rows

    def _stored(self) -> dict[str, Array]:
        past = slice(self.marks.first - self.marks.past, self.marks.first)
        return {
            **{f"window.{name}": getattr(self._own, name) for name in self._own.views},
            **{f"linearisation.{name}": getattr(self.sweep, name) for name in self._LINEARISATION},
            **{f"curvature.{name}": getattr(self.sweep, name) for name in self._CURVATURE},
            **{f"past.{name}": self._own.views[name][past] for name in self._PAST_NODES},
            **{f"past.{name}": self.sweep.views[name][past] for name in self._PAST_SWEEP},
        }

    def _rows(self) -> Array:
        return self.table[self.marks.first : self.marks.first + self.marks.count]

    def _set_prior(self, prior: Gaussian | Mixture) -> None:
        self.prior.mean[:], self.prior.cov[:] = prior.mean, prior.cov
        self.mixture = prior if isinstance(prior, Mixture) else None
        self.marks.factored, self.marks.mixture = 0, self.mixture is not None

    def _open_row(self, k: int) -> None:
        """Make row k a node without readings; the rows from k on move up by one. `reserve` has made the room."""
        self.marks.count += 1
        rows = self._rows()
        rows[k + 1 :] = rows[k:-1]
        rows[k, : len(self.blank)] = self.blank
        self.marks.linearised = False

    def _allocate(self, needed: int) -> None:
        # The nodes creep along the table. With a third to spare, moving them back costs three rows a sample.
        capacity = (needed + self.memory) * 4 // 3
        self.table = aligned(capacity * self._width).reshape(capacity, self._width)
        self.table[:] = 0  # or the system would hand out its pages during the samples
        for name, shape in self._shapes.items():
            start = self.offsets[name]
            view = self.table[:, start : start + prod(shape)].reshape(capacity, *shape)
            if name in vars(Sweep):
                self.sweep.views[name] = view
            else:
                self._own.views[name], self.views[name] = view, view.view()
                self.views[name].flags.writeable = name == "x"
