"""The estimator that runs a fitted network, and hands over to the solver where that cannot be trusted."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil
from os import PathLike
from typing import Any, Self

import numpy as np

from mhe._base import checks
from mhe._base.buffered import Buffered
from mhe._base.checks import Array
from mhe._base.errors import InputError, LateReadingError, warn
from mhe._base.priors import Gaussian
from mhe._base.readings import Record
from mhe._base.results import History, Outcome
from mhe._calls.offers import Offer
from mhe.estimator import Estimator
from mhe.learned.network import NeuralNetwork
from mhe.learned.training import Example, log_sd, train
from mhe.models.model import Model
from mhe.models.simulation import Simulation
from mhe.moving_horizon import MHE

LARGEST = 100  # states, unknowns, inputs and outputs together
LEARNED = Outcome(note="learned")
Log = tuple[Array, Array]


class _Stepper(MHE):
    """An MHE that also keeps the network's inputs up to date, from the last estimate and one call of the model."""

    _offers = Offer.INTERPOLATION

    def __init__(self, model: Model, **arguments: Any) -> None:
        super().__init__(model, **arguments)
        system = self.system
        if (size := system.n + system.nu + system.ny) > LARGEST:
            raise InputError(f"model: {size} states, unknowns, inputs and outputs; a learned MHE's limit is {LARGEST}")
        self._mover, self._sensors = system.mover(1), system.reader(1)
        self._mover.dt[0] = self.dt
        self._ahead, self._expected = self._sensors.x[0], self._sensors.out[0, : system.ny]
        self._spread = log_sd(system.P0, system)
        self._updated = False  # there has been an update at the present time
        self._regular = False  # the last update was one period ago, and the model has led on from it
        self._was_regular = False
        self._settle = max(1, int(self._window.length))

    def examples(self, y: Array, u: Array) -> list[Example]:
        """Replay a log with the solver, and keep the steps that a network could have taken."""
        found, spread = [], self._spread.copy()
        for k, estimate in enumerate(self._replay(Record(y, u))):
            features = np.concatenate([self._ahead, spread, self._mover.u, self._u, y[k] - self._expected])
            if k >= self._settle and estimate.ok and self._was_regular and np.isfinite(features).all():
                found.append(Example(features, estimate))
            spread = self._spread.copy()
        return found

    def _look_ahead(self, dt: float) -> None:
        mover = self._mover
        regular, self._updated = self._updated and abs(dt - self.dt) <= 1e-3 * self.dt, False
        if regular:
            mover.x[0], mover.z[0], mover.u[:], mover.dt[0], mover.steps[0] = self._mean, self._z, self._held, dt, 0
            regular = mover.run()
            self._ahead[:] = mover.out[0]
        self._regular = regular and (self._feedthrough or self._predict_readings())

    def _predict_readings(self) -> bool:
        sensors = self._sensors
        sensors.z[0], sensors.u[:] = self._z, self._u
        return sensors.run()

    def _comparable(self) -> bool:
        """Whether the network's inputs stand for the readings that have just come."""
        regular, self._regular, self._updated = self._regular, False, True
        return regular and (not self._feedthrough or self._predict_readings())

    def _cross_gap(self, held: Array, spans: list[float]) -> None:
        Estimator._cross_gap(self, held, spans)

    def _solve_in_full(self, y: Array, u: Array) -> Outcome:
        outcome = MHE._update(self, y, u)
        self._spread[:] = log_sd(self._cov, self.system)
        return outcome

    def _predict(self, held: Array, dt: float) -> None:
        self._look_ahead(dt)
        super()._predict(held, dt)

    def _update(self, y: Array, u: Array) -> Outcome:
        self._was_regular = self._comparable()
        return self._solve_in_full(y, u)


class LearnedMHE(_Stepper):
    """MHE whose update is one call of a small `network`: that of another `LearnedMHE`, or a file from `save_network`.

    `LearnedMHE.fit` makes one. The other arguments are MHE's. The solver takes the first samples, and takes over at
    any that is outside the trained range, has a missing reading or follows an uneven period. It hands back after
    `horizon` samples in range. The status is "ok; learned" where the network answered.

    Out of range is over 10 % beyond an input's training range, or outside the ellipsoid that holds the training data.
    The solver also takes over at a sample with no update or with two, and where the network's answer breaks a hard
    constraint or the algebraic equations. It opens a window at the network's last estimate, so each reading counts
    once.

    The model predicts the state, and the `NeuralNetwork` gives MHE's correction and the new standard deviations. The
    estimate is clipped to the bounds. Its covariance has the mean correlations of the training data, plus the held-out
    error. A checkpoint does not hold the network, and is restored only into an estimator with the same one.
    """

    def __init__(self, model: Model, *, network: NeuralNetwork | str | PathLike[str], **arguments: Any) -> None:
        super().__init__(model, **arguments)
        if isinstance(network, str | PathLike):
            network = NeuralNetwork.read(network, self.system)
        if not isinstance(network, NeuralNetwork):
            raise InputError(f"network: expected a fitted estimator's `network`, or a file, got {network!r:.80}")
        network.require_fit(self.system)
        self.network = network
        self._y = np.zeros(self.system.ny)
        inputs = [self._ahead, self._spread, self._held, self._u, self._y, self._expected]
        self._answer, self._next_spread, self._verdict = self._values.copy(), self._spread.copy(), np.zeros(1)
        self._step = Buffered(network.function(self.system), inputs, [self._answer, self._next_spread, self._verdict])
        self._checker = self.system.reader(1) if self.system.nz or self._problem.ng else None
        self._learned = False  # the network is in charge, and the window is out of date
        self._calm = 0  # samples in range since the solver took over

    @classmethod
    def fit(
        cls, model: Model, logs: Any, *, hidden: int = 16, held_out: float = 0.25, seed: Any = 0, **arguments: Any
    ) -> Self:
        """Run `MHE(model, **arguments)` over `logs`, fit a network to its solutions, and return the new estimator.

        `logs` is a list of simulations or of (y, u) pairs, with a row a period. The last share `held_out` of them (of
        its rows, if there is one log) is kept back for `network.error` and `network.coverage`.

        Each log starts from `x0` and `P0`. There is a warning if `network.error` exceeds MHE's own standard deviation.
        """
        hidden = checks.whole("hidden", hidden, minimum=1, maximum=200)
        if not 0 < checks.scalar("held_out", held_out) < 1:
            raise InputError(f"held_out: expected a share between 0 and 1, got {held_out:g}")
        teacher = _Stepper(model, **arguments)
        training, testing, first = _split(_checked(teacher, logs), held_out)
        examples = [example for log in training for example in _Stepper(model, **arguments).examples(*log)]
        network = train(teacher.system, examples, hidden, np.random.default_rng(seed))
        gaps, answered = [], []
        for log in testing:
            own, exact = cls(model, network=network, **arguments).run(*log), MHE(model, **arguments).run(*log)
            gaps.append((own.mean - exact.mean)[first:])
            answered += [outcome.note == LEARNED.note for outcome in own.outcomes[first:]]
        if not any(answered):
            raise InputError("logs: no held-out sample lies in the trained range; expected logs that cover each other")
        gap = np.concatenate(gaps)[answered]
        network = replace(network, error_cov=gap.T @ gap / len(gap), coverage=float(np.mean(answered)))
        typical = np.exp(network.centre[len(network.names) :])
        if poor := [name for name, spread in zip(network.names, typical, strict=False) if network.error[name] > spread]:
            warn(f"the network's held-out error in {', '.join(poor)} exceeds MHE's standard deviation; give more logs")
        return cls(model, network=network, **arguments)

    def save_network(self, path: str | PathLike[str]) -> None:
        """Write the network as plain arrays, for `LearnedMHE(..., network=path)`.

        The file is laid out as a checkpoint, with the settings {"estimator": "network of a LearnedMHE", "network
        version": 1}. Its arrays `state.NAME` are the fields of `NeuralNetwork`.
        """
        self.network.write(path, self.system)

    def window(self) -> History:
        if self._learned:
            raise InputError("window: the network made the last estimate, and it keeps no window")
        return super().window()

    def _predict(self, held: Array, dt: float) -> None:
        if self._learned and self._regular:
            self._hand_over(self._t - dt, predicted=True)  # a sample went by without an update
        self._look_ahead(dt)
        if self._learned and not self._regular:
            self._hand_over(self._t - dt)
        if not self._learned:
            MHE._predict(self, held, dt)

    def _update(self, y: Array, u: Array) -> Outcome:
        predicted, trusted = self._regular, False
        if self._comparable():
            self._y[:] = y
            self._step.call()
            trusted = self._verdict[0] > 0 and (self._checker is None or self._feasible())
        if trusted and (self._learned or self._calm >= self._settle):
            self._learned = True
            self._values[:], self._spread[:] = self._answer, self._next_spread
            return LEARNED if self._verdict[0] == 1 else replace(LEARNED, at_bound=self._on_bounds())
        why = ""
        if self._learned:
            why = "a reading is missing" if np.isnan(y).any() else "outside the trained range"
            why = why if predicted else "a second update at one time"
            self._hand_over(self._t, predicted)
        outcome = self._solve_in_full(y, u)
        self._calm = self._calm + 1 if trusted and outcome.ok else 0
        return replace(outcome, note=f"handed over to the solver: {why}") if why and not outcome.note else outcome

    def _update_late(self, y: Array, u: Array | None, t: float, sides: Array | None) -> Outcome:
        raise LateReadingError(f"t: a network keeps no window, so LearnedMHE cannot take a reading from {t:g}; MHE can")

    def _hand_over(self, t: float, predicted: bool = False) -> None:
        """Open a window at time t. With `predicted`, the network's last estimate is from the period before."""
        dt = float(self._mover.dt[0]) if predicted else 0.0
        self._learned, self._calm = False, 0
        self._restart(t - dt, Gaussian(self._mean, self._cov), self._z, self._u)
        if predicted:
            self._move_on(self._mover.u, [dt], t)

    def _feasible(self) -> bool:
        """Whether the network's answer meets the constraints. This also finds its z."""
        checker, problem, n = self._checker, self._problem, self.system.n
        assert checker is not None
        checker.x[0], checker.z[0], checker.u[:] = self._answer[:n], self._z, self._u
        if not checker.run():
            return False
        self._answer[self._layout.z] = checker.z[0]
        g = checker.out[0, self.system.ny :]
        return bool((((problem.lower[n:] <= g) & (g <= problem.upper[n:])) | (problem.softness[n:] > 0)).all())

    def _on_bounds(self) -> tuple[str, ...]:
        system = self.system
        return tuple(
            system.names[i] for i in np.flatnonzero((self._mean == system.lower) | (self._mean == system.upper))
        )

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        arguments, options = super()._arguments()
        return arguments, {**options, "network": self.network}

    def _settings(self) -> dict[str, Any]:
        return {**super()._settings(), "network": self.network.digest()}

    def _kept(self) -> dict[str, Array]:
        arrays = self._ahead, self._expected, self._spread, self._mover.u, self._mover.dt
        return dict(zip(("ahead", "expected", "spread", "input", "period"), arrays, strict=True))

    _FLAGS = ("learned", "calm", "updated", "regular")

    def _state(self) -> dict[str, Any]:
        own = {**self._kept(), **{key: getattr(self, f"_{key}") for key in self._FLAGS}}
        return {**super()._state(), **{f"learned.{key}": value for key, value in own.items()}}

    def _load(self, state: dict[str, Any]) -> None:
        super()._load(state)
        for key, array in self._kept().items():
            array[:] = state[f"learned.{key}"]
        for key in self._FLAGS:
            setattr(self, f"_{key}", state[f"learned.{key}"])


def _checked(teacher: _Stepper, logs: Any) -> list[Log]:
    logs = [logs] if isinstance(logs, Simulation) else logs
    if not isinstance(logs, list) or not logs:
        raise InputError(f"logs: expected a list of simulations or of (y, u) pairs, got {logs!r:.80}")
    checked = []
    for i, log in enumerate(logs):
        if isinstance(log, Simulation):
            if not np.allclose(np.diff(log.t), teacher.dt, rtol=1e-3, atol=0):
                raise InputError(f"logs[{i}]: expected a row every dt = {teacher.dt:g}, got other times")
            log = log.y, log.u
        if not isinstance(log, tuple) or len(log) != 2:
            raise InputError(f"logs[{i}]: expected a simulation or a pair (y, u), got {log!r:.80}")
        try:
            checked.append(teacher._checked_log(*log, None)[:2])
        except InputError as error:
            raise InputError(f"logs[{i}]: {error}") from error
    return checked


def _split(logs: list[Log], held_out: float) -> tuple[Sequence[Log], Sequence[Log], int]:
    """The logs to train on, those to test on, and the first row of these that counts."""
    if len(logs) > 1:
        count = min(ceil(held_out * len(logs)), len(logs) - 1)
        return logs[:-count], logs[-count:], 0
    y, u = logs[0]
    first = int((1 - held_out) * len(y))
    return [(y[:first], u[:first])], logs, first
