"""What every estimator returns: an `Estimate` for one sample, and a `History` for many."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from mhe._base.checks import Array
from mhe._base.errors import InputError, unknown_name

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Outcome:
    """How a step went. `at_bound` and `rejected` hold names; `note` says what was unusual, or why it failed.

    `doubt` says why the estimate or its error bar should not be believed, although the step may have succeeded.
    `log_beyond` is the log of the predicted probability of the readings that were known only to lie beyond a limit.
    """

    ok: bool = True
    note: str = ""
    iterations: int = 0
    at_bound: tuple[str, ...] = ()
    rejected: tuple[str, ...] = ()
    doubt: str = ""
    log_beyond: float = 0.0

    @property
    def trusted(self) -> bool:
        """As in `Estimate`."""
        return self.ok and not self.doubt

    @property
    def status(self) -> str:
        """As in `Estimate`."""
        parts = ["ok", self.doubt and f"untrusted: {self.doubt}", self.note] if self.ok else [f"failed: {self.note}"]
        for label, names in (("at bound", self.at_bound), ("rejected", self.rejected)):
            parts += [f"{label}: {', '.join(names)}"] if names else []
        return "; ".join(filter(None, parts))


OK = Outcome()


class Rows(NamedTuple):
    """Rows of a log. Each is reached from the one before with `held` over `dt`; its outputs see `u`."""

    y: Array
    u: Array
    held: Array
    dt: Array
    t: Array


class Known(NamedTuple):
    """The inputs and the parameters that went with a result. Each has a row a sample, or one for all."""

    u: Array
    p: Array


class Reporter(Protocol):
    """Works out the quantities that follow from the states, which `names` lists."""

    names: tuple[str, ...]

    def __call__(self, names: Sequence[str], result: Any, spread: bool) -> Array:
        """Their values, or with `spread` their standard deviations, with a last axis over `names`."""


class Layout:
    """Where each quantity lies in the one flat array of a result, so that a step makes a single copy."""

    def __init__(
        self,
        states: Sequence[str],
        unknowns: Sequence[str],
        algebraics: Sequence[str],
        outputs: Sequence[str],
        reporter: Reporter | None = None,
    ) -> None:
        self.reporter = reporter
        self.states, self.unknowns = tuple(states), tuple(unknowns)
        self.algebraics, self.outputs = tuple(algebraics), tuple(outputs)
        self.names = self.states + self.unknowns
        self.n, self.nx, self.ny = len(self.names), len(states), len(outputs)
        ends = np.cumsum([0, self.n, self.n**2, len(algebraics), self.ny, self.ny**2]).tolist()
        self.mean, self.cov, self.z, self.innovation, self.innovation_cov = map(slice, ends, ends[1:])
        self.size = ends[-1]

    def parts(self, values: Array) -> dict[str, Array]:
        """Views of one result's quantities, by name and in their shapes."""
        shapes = {
            "mean": (self.n,),
            "cov": (self.n,) * 2,
            "z": (len(self.algebraics),),
            "innovation": (self.ny,),
            "innovation_cov": (self.ny,) * 2,
        }
        return {name: values[getattr(self, name)].reshape(shape) for name, shape in shapes.items()}


class _Result:
    """The quantities below have one more axis, in front, in a `History`."""

    __slots__ = ("known", "layout", "t", "values")
    known: Known | None
    layout: Layout
    t: Any
    values: Array

    @property
    def x(self) -> Array:
        """The states, (nx,)."""
        return self.values[..., : self.layout.nx]

    @property
    def P(self) -> Array:
        """The covariance of the states, (nx, nx)."""
        return self.cov[..., : self.layout.nx, : self.layout.nx]

    @property
    def z(self) -> Array:
        """The algebraic variables, (nz,)."""
        return self.values[..., self.layout.z]

    @property
    def p(self) -> dict[str, Any]:
        """The unknowns by name."""
        return {name: self[name] for name in self.layout.unknowns}

    @property
    def mean(self) -> Array:
        """The states followed by the unknowns, (n,)."""
        return self.values[..., self.layout.mean]

    @property
    def cov(self) -> Array:
        """The covariance of `mean`, (n, n)."""
        return self._square(self.layout.cov, self.layout.n)

    @property
    def innovation(self) -> Array:
        """The readings minus their one-step prediction, (ny,). NaN where there was no reading."""
        return self.values[..., self.layout.innovation]

    @property
    def innovation_cov(self) -> Array:
        """The covariance that the estimator expected of `innovation`, (ny, ny)."""
        return self._square(self.layout.innovation_cov, self.layout.ny)

    @property
    def nis(self) -> Any:
        """eᵀ S⁻¹ e over the readings that are there; its expected value is their number. NaN if there are none."""
        present, spread = self._readings()
        errors = np.where(present, self.innovation, 0)[..., None]
        squares = (errors * np.linalg.solve(spread, errors)).sum(axis=(-2, -1))
        return np.where(present.any(axis=-1), squares, np.nan)[()]

    def sd(self, name: str) -> Any:
        """The standard deviation of a state or unknown; or, linearised, of anything else that `[name]` gives."""
        layout = self.layout
        if name in layout.names:
            i = layout.names.index(name)
            return np.sqrt(np.maximum(self.cov[..., i, i], 0))
        if layout.reporter and name in self._reported():
            return layout.reporter([name], self, True)[..., 0][()]
        raise unknown_name("sd", name, layout.names + self._reported())

    def __getitem__(self, name: str) -> Any:
        """A state, unknown, algebraic variable, output or derived quantity: the first of these that has the name."""
        layout = self.layout
        for names, values in ((layout.names, self.mean), (layout.algebraics, self.z)):
            if name in names:
                return values[..., names.index(name)][()]
        if layout.reporter and name in self._reported():
            return layout.reporter([name], self, False)[..., 0][()]
        raise unknown_name("result", name, layout.names + (self._reported() or layout.algebraics))

    def __contains__(self, name: object) -> bool:
        return name in self.layout.names or name in self.layout.algebraics or name in self._reported()

    def _reported(self) -> tuple[str, ...]:
        return self.layout.reporter.names if self.layout.reporter and self.known else ()

    def _readings(self) -> tuple[Any, Array]:
        """Which innovations there are, and their covariance, with the identity in place of the others."""
        present = np.isfinite(self.innovation) & np.isfinite(self.innovation_cov).all(axis=-1)
        both = present[..., :, None] & present[..., None, :]
        return present, np.where(both, self.innovation_cov, np.eye(self.layout.ny))

    def _square(self, part: slice, size: int) -> Array:
        return self.values[..., part].reshape(*self.values.shape[:-1], size, size)


class Estimate(_Result):
    """The filtered estimate at time `t`. It owns its arrays.

    `timing` is None unless the estimator was built with `timing=True`. It then holds the seconds of this `update` and
    of the `predict` before it, and of the phases inside those two.

    MHE's phases are `linearise`, `factorise`, `substitute`, `constraints` and `arrival`.

    `estimate["name"]` is a state, unknown, algebraic variable, output or derived quantity: the first of these that has
    the name. `outcome` is the step's `Outcome`.
    """

    __slots__ = ("outcome", "timing")
    t: float

    def __init__(
        self, layout: Layout, t: float, values: Array, outcome: Outcome = OK, known: Known | None = None
    ) -> None:
        self.layout, self.t, self.values = layout, t, values
        self.outcome, self.known = outcome, known
        self.timing: dict[str, float] | None = None

    @property
    def ok(self) -> bool:
        """False if the step failed and this is a fallback."""
        return self.outcome.ok

    @property
    def trusted(self) -> bool:
        """False while the evidence says that the estimate or its error bar is wrong; `status` says why."""
        return self.outcome.trusted

    @property
    def status(self) -> str:
        """One of "ok", "ok; untrusted: why" and "failed: why", followed by anything unusual."""
        return self.outcome.status

    @property
    def iterations(self) -> int:
        """The number of the solver's iterations."""
        return self.outcome.iterations

    @property
    def at_bound(self) -> tuple[str, ...]:
        """The states and unknowns that lie on a bound. In MHE that narrows their error bars."""
        return self.outcome.at_bound

    @property
    def rejected(self) -> tuple[str, ...]:
        """The outputs whose reading a robust loss has discounted as an outlier."""
        return self.outcome.rejected

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={self[name]:.6g}±{self.sd(name):.2g}" for name in self.layout.names[:8])
        return f"Estimate(t={self.t:g}, {shown}{', ...' if self.layout.n > 8 else ''}, status={self.status!r})"


class History(_Result):
    """Estimates stacked over time, with the readings `y` (rows, ny) that they came from.

    It has the members of an `Estimate`, with one more axis in front, and `outcomes` in place of `outcome`.
    """

    __slots__ = ("outcomes", "timing", "y")
    t: Array

    def __init__(
        self,
        layout: Layout,
        t: Array,
        values: Array,
        y: Array,
        outcomes: Sequence[Outcome],
        timing: dict[str, Array] | None = None,
        known: Known | None = None,
    ) -> None:
        self.layout, self.t, self.values, self.y, self.known = layout, t, values, y, known
        self.outcomes, self.timing = list(outcomes), timing

    @classmethod
    def of(cls, estimates: Sequence[Estimate], y: Any = None) -> "History":
        """Stack the estimates of your own loop."""
        if not estimates:
            raise InputError("estimates: expected at least one, got none")
        layout, timing = estimates[0].layout, [estimate.timing for estimate in estimates if estimate.timing]
        shape, known = (len(estimates), layout.ny), [estimate.known for estimate in estimates if estimate.known]
        return cls(
            layout,
            np.array([estimate.t for estimate in estimates]),
            np.array([estimate.values for estimate in estimates]),
            np.full(shape, np.nan) if y is None else np.array(y, dtype=float).reshape(shape),
            [estimate.outcome for estimate in estimates],
            {phase: np.array([row[phase] for row in timing]) for phase in timing[0]} if timing else None,
            Known(*map(np.array, zip(*known, strict=True))) if len(known) == len(estimates) else None,
        )

    @property
    def log_likelihood(self) -> float:
        """log p(readings) = −½ Σ (eᵀ S⁻¹ e + log det 2πS) over the innovations, plus each outcome's `log_beyond`."""
        present, spread = self._readings()
        terms = np.nansum(self.nis) + np.linalg.slogdet(spread)[1].sum() + np.log(2 * np.pi) * present.sum()
        return float(sum(outcome.log_beyond for outcome in self.outcomes) - terms / 2)

    @property
    def ok(self) -> NDArray[np.bool_]:
        return np.array([outcome.ok for outcome in self.outcomes], dtype=bool)

    @property
    def trusted(self) -> NDArray[np.bool_]:
        return np.array([outcome.trusted for outcome in self.outcomes], dtype=bool)

    @property
    def status(self) -> list[str]:
        return [outcome.status for outcome in self.outcomes]

    @property
    def iterations(self) -> NDArray[np.int_]:
        return np.array([outcome.iterations for outcome in self.outcomes], dtype=int)

    @property
    def at_bound(self) -> list[tuple[str, ...]]:
        return [outcome.at_bound for outcome in self.outcomes]

    @property
    def rejected(self) -> list[tuple[str, ...]]:
        return [outcome.rejected for outcome in self.outcomes]

    def to_frame(self) -> "pd.DataFrame":
        """A table of `time`, each state and unknown with its `NAME_sd`, the algebraic variables, and `status`.

        Then come the algebraic variables' `NAME_sd`, and the outputs and derived quantities with theirs.
        """
        import pandas as pd

        columns: list[tuple[str, Any]] = [("time", self.t)]
        for name in self.layout.names:
            columns += [(name, self[name]), (f"{name}_sd", self.sd(name))]
        columns += [*((name, self[name]) for name in self.layout.algebraics), ("status", self.status)]
        if (reporter := self.layout.reporter) and (names := self._reported()):
            values, spreads = (reporter(names, self, spread).T for spread in (False, True))
            for name, value, spread in zip(names, values, spreads, strict=True):
                columns += [(name, value)] * (name not in self.layout.algebraics) + [(f"{name}_sd", spread)]
        # By position, so that a state called "time" or "status" overwrites nothing.
        frame = pd.DataFrame({i: values for i, (_, values) in enumerate(columns)})
        return frame.set_axis([name for name, _ in columns], axis="columns")

    def plot(self, names: Sequence[str] | None = None) -> Any:
        """A Matplotlib figure of `names` (by default the unknowns and up to 12 states) with bands of ±2 sd."""
        from mhe._base.plots import plot_history

        return plot_history(self, names)

    def __len__(self) -> int:
        return len(self.t)

    def __repr__(self) -> str:
        return f"History({len(self)} samples of {self.layout.n} states and unknowns, {(~self.ok).sum()} failed)"
