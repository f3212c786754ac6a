"""Compare estimators over many simulated runs."""

import inspect
import pickle
import threading
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import dataclass
from numbers import Integral
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import stdtrit

from mhe._base import checks
from mhe._base.checks import Array
from mhe._base.errors import InputError, unknown_name
from mhe._base.results import History
from mhe.diagnostics.scoring import score
from mhe.estimator import Estimator
from mhe.models.simulation import Simulation

if TYPE_CHECKING:
    import pandas as pd

METRICS = ("rmse", "nees", "nis", "violations", "failed", "step_ms")
MOST_SEEDS = 10**6

# CasADi's symbols are not safe to share between threads, and threads that take turns cannot be timed.
_TURN = threading.RLock()


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """`scores[metric]` is (estimators, seeds), for each of `METRICS`. See `compare`.

    rmse                 over samples and states
    nees, nis            squared errors and innovations over their covariances, per degree of freedom
    violations, failed   the number of samples beyond a bound of the simulated model, and with `ok` false
    step_ms              the median time of a sample
    """

    names: tuple[str, ...]
    seeds: tuple[int, ...]
    scores: dict[str, Array]
    confidence: float

    def interval(self, name: str, metric: str = "rmse", *, minus: str | None = None) -> tuple[float, float, float]:
        """(mean, low, high) over the seeds, by Student's t.

        With `minus`, it is of the difference from that estimator, seed by seed, which is a far sharper test than
        whether two intervals overlap.
        """
        if metric not in self.scores:
            raise unknown_name("metric", metric, self.scores)
        values = self.scores[metric][self._row("name", name)]
        if minus is not None:
            values = values - self.scores[metric][self._row("minus", minus)]
        mean, count = float(values.mean()), len(values)
        quantile = stdtrit(count - 1, (1 + self.confidence) / 2)
        half = float(quantile * values.std(ddof=1) / np.sqrt(count)) if count > 1 else np.nan
        return mean, (mean - half if minus is not None else max(mean - half, 0.0)), mean + half

    def to_frame(self) -> "pd.DataFrame":
        """A row an estimator, with each metric's mean, `METRIC_low` and `METRIC_high`."""
        import pandas as pd

        rows = [[value for metric in self.scores for value in self.interval(name, metric)] for name in self.names]
        columns = [metric + end for metric in self.scores for end in ("", "_low", "_high")]
        return pd.DataFrame(rows, index=pd.Index(self.names, name="estimator"), columns=columns)

    def plot(self) -> Any:
        """A Matplotlib figure with a panel a metric: the means, with their confidence intervals."""
        from mhe._base import plots

        figure, axes = plots.panels([""] * len(self.scores), "", columns=3)
        figure.set_figheight(2 * (1.0 + 0.3 * len(self.names)))
        places = np.arange(len(self.names))
        for i, (axis, metric) in enumerate(zip(axes, self.scores, strict=True)):
            mean, low, high = np.array([self.interval(name, metric) for name in self.names]).T
            axis.errorbar(mean, places, xerr=[mean - low, high - mean], fmt="o", capsize=3)
            axis.set_yticks(places, [plots.plain(name) if i % 3 == 0 else "" for name in self.names])
            axis.set(xlabel=metric, ylim=(len(places) - 0.5, -0.5))
            if metric in ("nees", "nis"):
                axis.axvline(1, color="k", linestyle="--", linewidth=1)
            if mean.max() > 30 * mean.min() > 0:
                axis.set_xscale("log")
        return figure

    def __repr__(self) -> str:
        def cell(name: str, metric: str) -> str:
            mean, _, high = self.interval(name, metric)
            return f"{mean:.3g} ± {high - mean:.2g}"

        rows = [["estimator", *self.scores], *([name, *(cell(name, m) for m in self.scores)] for name in self.names)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([*lines, f"Means over {len(self.seeds)} seeds, ± {100 * self.confidence:g} % intervals."])

    def _row(self, argument: str, name: str) -> int:
        if name not in self.names:
            raise unknown_name(argument, name, self.names)
        return self.names.index(name)


def compare(
    estimators: Mapping[str, Callable[..., Estimator]],
    simulate: Callable[..., Simulation],
    seeds: int | Iterable[int] = 20,
    *,
    skip: int = 0,
    scale: Any = 1.0,
    confidence: float = 0.95,
    executor: Executor | None = None,
) -> Comparison:
    """Run every estimator on the same simulated data for each seed, and score it against the truth.

    `estimators` maps names to functions that build a new estimator, such as `partial(mhe.UKF, model, **tuning)`. One
    that takes `seed` is given the run's, unless it has fixed its own. `simulate(seed=...)` returns a `Simulation`, as
    `partial(model.simulate, x0, u, dt=dt, Q=Q, R=R)` does. `seeds` is their number, or the seeds themselves.

    The metrics are those of `scoring.score`: the RMSE (each state over its `scale`), NEES and NIS leave out `skip`
    samples. Each seed is one task for the `executor`; only the times depend on where it runs.

    The executor is one of `concurrent.futures`, or a Dask client's `get_executor()`. Processes need `partial` or
    top-level functions, and threads gain nothing.
    """
    if not isinstance(estimators, Mapping) or not estimators or not all(isinstance(name, str) for name in estimators):
        raise InputError(f"estimators: expected a dict of name: function that builds one, got {estimators!r:.80}")
    for argument, function in (*((f"estimators[{k!r}]", f) for k, f in estimators.items()), ("simulate", simulate)):
        if not callable(function):
            raise InputError(f"{argument}: expected a function, such as a functools.partial, got {function!r:.80}")
    if not _takes_seed(simulate):
        raise InputError("simulate: expected a function with the argument `seed`, which is left for `compare` to give")
    chosen, skip = _seeds(seeds), checks.whole("skip", skip)
    if checks.scalar("confidence", confidence, above=0) >= 1:
        raise InputError(f"confidence: expected a probability below 1, such as 0.95, got {confidence:g}")
    task = dict(estimators), simulate, skip, scale
    if executor is None:
        rows = [_run(seed, *task) for seed in chosen]
    else:
        _require_usable(executor, task)
        futures = [executor.submit(_run, seed, *task) for seed in chosen]
        try:
            rows = [future.result() for future in futures]
        finally:
            for future in futures:
                future.cancel()
    return Comparison(tuple(estimators), chosen, dict(zip(METRICS, np.array(rows).T, strict=True)), float(confidence))


def _seeds(seeds: Any) -> tuple[int, ...]:
    if isinstance(seeds, Integral) or not isinstance(seeds, Iterable):
        return tuple(range(checks.whole("seeds", seeds, minimum=1, maximum=MOST_SEEDS)))
    chosen = tuple(checks.whole("seeds", seed) for seed, _ in zip(seeds, range(MOST_SEEDS + 1), strict=False))
    if not 0 < len(chosen) <= MOST_SEEDS or len(set(chosen)) < len(chosen):
        raise InputError(f"seeds: expected from 1 to {MOST_SEEDS} different seeds, got {chosen!r:.80}")
    return chosen


def _takes_seed(function: Callable[..., Any]) -> bool:
    return "seed" in inspect.signature(function).parameters and "seed" not in getattr(function, "keywords", ())


def _require_usable(executor: Any, task: Any) -> None:
    if not isinstance(executor, Executor):
        raise InputError(
            f"executor: expected a concurrent.futures executor (for Dask, client.get_executor()), got {executor!r:.80}"
        )
    if isinstance(executor, ProcessPoolExecutor):
        try:
            pickle.dumps(task)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise InputError(
                f"executor: other processes need functools.partial or top-level functions, not lambdas ({error})"
            ) from error


def _run(seed: int, estimators: dict[str, Any], simulate: Any, skip: int, scale: Any) -> list[list[float]]:
    """One seed's scores, (estimators, metrics)."""
    with _TURN:
        truth, rows = simulate(seed=seed), []
        if not isinstance(truth, Simulation):
            raise InputError(f"simulate: expected it to return what Model.simulate does, got {truth!r:.80}")
        states = truth.model.states
        checks.whole("skip", skip, maximum=len(truth.t) - 1)
        scale = checks.vector("scale", [scale] * len(states) if np.isscalar(scale) else scale, states)
        checks.scalar("scale", scale.min(), above=0)
        for name, build in estimators.items():
            try:
                history, step_ms = _replay(build(seed=seed) if _takes_seed(build) else build(), truth)
            except Exception as error:
                error.add_note(f"In the estimator {name!r}, with seed {seed}.")
                raise
            figures = score(history, truth.x, truth.model, skip=skip, scale=scale) | {"step_ms": step_ms}
            rows.append([figures[metric] for metric in METRICS])
        return rows


def _replay(estimator: Any, truth: Simulation) -> tuple[History, float]:
    if not isinstance(estimator, Estimator) or estimator.t:
        raise InputError(f"estimators: expected each function to return a new estimator, got {estimator!r:.80}")
    for group in ("states", "inputs", "outputs"):
        own, true = getattr(estimator.model, group), getattr(truth.model, group)
        if own != true:
            raise InputError(f"estimators: expected the simulation's {group} {true!r:.80}, got {own!r:.80}")
    estimates, clock = [], []
    for estimate in estimator.replay(truth.y, truth.u, truth.t):
        estimates.append(estimate)
        clock.append(perf_counter())
    return History.of(estimates, truth.y), 1e3 * float(np.median(np.diff(clock))) if len(clock) > 1 else np.nan
