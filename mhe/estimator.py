"""What every estimator offers beside its samples: changes during a run, checkpoints, and copies."""

from inspect import signature
from os import PathLike
from typing import Any, Self

import numpy as np

from mhe._base import checks, stamps
from mhe._base.checks import Array
from mhe._base.errors import InputError, unknown_name
from mhe._base.fixed import Fixed
from mhe._base.priors import Gaussian
from mhe._calls.offers import Offer
from mhe._calls.replaying import Replayer
from mhe._window import checkpoint
from mhe.models import retuning
from mhe.models.system import Tuning


def group(state: dict[str, Any], name: str) -> dict[str, Any]:
    """The entries of a stored state whose keys start with `name` and a dot, without that."""
    return {key.removeprefix(f"{name}."): value for key, value in state.items() if key.startswith(f"{name}.")}


def detached(value: Any) -> Any:
    """A copy of a nest of dicts, lists and arrays. Other objects in it are shared."""
    if type(value) is dict:
        return {key: detached(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(detached, value))
    return value.copy() if isinstance(value, np.ndarray) or hasattr(value, "iloc") else value


class Estimator(Replayer):
    """The calls that every estimator has.

    Each takes a `model`, its period `dt` (optional in discrete time), the prior `x0` and `P0`, the covariances `Q` and
    `R`, and `estimate`, a dict of `Unknown`, `Bias`, `Disturbance` and `Noise` by name. `x0` and `P0` may cover the
    unknowns too. `interpolate` is True or names inputs, `on_failure` is "warn" or "raise", and `timing` fills in each
    result's `timing`. `copy.deepcopy` and `pickle` give an independent twin.
    """

    x0, P0, horizon = (Fixed("build a new estimator, with {kind}(model, {name}=...)") for _ in range(3))
    Q, R, bounds = (
        Fixed("use retune({name}=...), or build a new estimator, with {kind}(model, {name}=...)") for _ in range(3)
    )
    x = Fixed("pass readings to update(), use reset(), or build a new estimator, with {kind}(model, x0=...)")
    _built_with: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        # Python would name a misspelt option too, but as a TypeError and without the valid ones.
        known: list[str] = []
        for base in cls.__mro__:
            parameters = signature(vars(base)["__init__"]).parameters.values() if "__init__" in vars(base) else ()
            known += [p.name for p in parameters if p.kind is not p.VAR_KEYWORD and p.name not in ("self", *known)]
            if parameters and all(p.kind is not p.VAR_KEYWORD for p in parameters):
                break
        for name in options:
            if name not in known and base is not Estimator:
                raise unknown_name(cls.__name__, name, known)
        new = super().__new__(cls)
        new._built_with = detached((arguments, options))
        return new

    def retune(self, *, Q: Any = None, R: Any = None, p: Any = None, bounds: checks.Bounds | None = None) -> None:
        """Change the noise, known parameters or bounds from now on. The past keeps its tuning.

        Each may be a dict that names only what changes. In MHE, the first change of `p` compiles the model again.
        """
        tuning, usual = self._retuned(Q=Q, R=R, p=p, bounds=bounds), self.system.tuning()
        self._make_room(tuning)
        before, kept = self._begin_call(), self._keep()
        try:
            self._set_tuning(tuning)
            self._apply_tuning(usual)
        except BaseException:
            self._set_tuning(usual)
            self._go_back(before, kept)
            raise

    def reset(self, mean: dict[str, float] | None = None, sd: dict[str, float] | None = None) -> None:
        """Give the named states or unknowns a fresh prior, unrelated to their past. The others keep what was learnt.

        A variable that is named only once keeps its present mean, or its present standard deviation.
        """
        self._require(Offer.RESET)
        now = self._belief()
        fresh = retuning.fresh_prior(self.system, mean, sd, now.mean, np.sqrt(np.abs(now.cov.diagonal())))
        before, kept = self._begin_call(), self._keep()
        try:
            self._threaded(self._reset)(*fresh)
            self._monitor.clear()
        except BaseException:
            self._go_back(before, kept)
            raise

    def save(self, path: str | PathLike[str]) -> None:
        """Write a checkpoint. The file is replaced in one step, so a crash leaves the previous one whole."""
        checkpoint.write(path, self.system, self._settings(), self._snapshot())

    def restore(self, path: str | PathLike[str]) -> Self:
        """Continue from a checkpoint that an estimator built with the same arguments wrote.

        A file is refused if it differs in the kind of estimator, its horizon, objective or parts, the names, `dt`, `Q`,
        `R`, bounds, parameter values, losses, constraints or equations. The last three are compared by their values at
        a few points. What was retuned since the estimator was built is restored. `x0` and `P0` may differ.
        """
        state = checkpoint.read(path, self.system, self._settings())
        before = detached(self._snapshot())
        try:
            self._resume(state)
        except (KeyError, ValueError, TypeError, IndexError) as error:
            self._resume(before)
            raise InputError(f"{path}: the checkpoint is damaged or does not fit this estimator ({error!r})") from error
        return self

    def _belief(self) -> Gaussian:
        """The estimate of the present, with or without its readings."""
        return Gaussian(self._mean.copy(), self._cov.copy())

    def _reset(self, mean: Array, variances: Array) -> None:
        """Both (n,) have NaN for the variables that stay."""
        self._mean[:], self._cov[:] = self._belief().renewed(mean, variances)

    def _set_tuning(self, tuning: Tuning) -> None:
        self.system.retune(tuning)
        self._known = self._known._replace(p=tuning.p.copy())
        self._follow_tuning()

    def _apply_tuning(self, earlier: Tuning) -> None:
        """Let the present estimate feel a new tuning."""

    def _settings(self) -> dict[str, Any]:
        """The options, beyond the system, that a checkpoint must share with the estimator that restores it."""
        return {"estimator": type(self).__name__}

    _ARRAYS = ("u", "held")
    _SCALARS = ("t", "origin", "ticks", "started", "input_known", "logged", "trouble")

    def _snapshot(self) -> dict[str, Any]:
        common = {f"common.{key}": getattr(self, f"_{key}") for key in self._ARRAYS + self._SCALARS}
        estimate = {f"estimate.{name}": part for name, part in self._layout.parts(self._values).items()}
        trust = {f"trust.{key}": value for key, value in self._monitor.state().items()}
        tuning = {f"tuning.{key}": value for key, value in retuning.changes(self.system).items()}
        epoch = {f"epoch.{key}": value for key, value in (self._epoch._asdict() if self._epoch else {}).items()}
        return {**common, **estimate, **trust, **tuning, **epoch, **self._state()}

    def _resume(self, state: dict[str, Any]) -> None:
        self._set_tuning(retuning.with_changes(self.system, group(state, "tuning")))
        epoch = group(state, "epoch")
        self._epoch = stamps.Epoch(int(epoch["nanoseconds"]), bool(epoch["zoned"])) if epoch else None
        for name, part in self._layout.parts(self._values).items():
            part[:] = state[f"estimate.{name}"].reshape(part.shape)
        for key in self._ARRAYS:
            array = getattr(self, f"_{key}")
            array[:] = state[f"common.{key}"].reshape(array.shape)
        for key in self._SCALARS:
            setattr(self, f"_{key}", type(getattr(self, f"_{key}"))(state[f"common.{key}"]))
        self._monitor.load(group(state, "trust"))
        self._load(state)

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """Those that build a new estimator like this one, in a form that can be sent to another process."""
        return self._built_with

    def __reduce__(self) -> Any:
        # Copying the attributes would share compiled code's pointers, so a twin is built and then restored.
        return _twin, (type(self), *self._arguments(), detached(self._snapshot()))

    def __repr__(self) -> str:
        options = "".join(
            f", {key}={value}" for key, value in self._settings().items() if key != "estimator" and " " not in key
        )
        return f"{type(self).__name__}({self.model!r}, dt={self.dt:g}{options}; t = {self._t:g})"


def _twin(
    kind: type[Estimator], arguments: tuple[Any, ...], options: dict[str, Any], state: dict[str, Any]
) -> Estimator:
    twin = kind(*arguments, **options)
    twin._resume(state)
    return twin
