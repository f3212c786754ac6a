"""A tuning as a file: the configuration that holds it."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from mhe._base.noise import Bias, Disturbance, Noise
from mhe.diagnostics.sensors import LEVEL
from mhe.files.config import Config
from mhe.models.wandering import renewal
from mhe.tuning import Tuning


def configuration(config: Config, tuning: Tuning) -> Config:
    """`config` with what was fitted. A constant gets its standard error for `sd0`; what is not identifiable stays."""
    moved = {
        name for name, fitted in tuning.fitted.items() if np.isfinite(fitted.error) or fitted.value != fitted.start
    } - {*unsettled(tuning)}
    changes: dict[tuple[str, ...], Any] = {}
    own = [name for name in config.states if name not in config.wanders]
    for symbol, section, key, cov in (("Q", "states", "noise", tuning.Q), ("R", "outputs", "sd", tuning.R)):
        kept = [f"{name}.{key}" in unsettled(tuning) for name in getattr(config, section)]
        factors = np.sqrt(np.divide(np.diag(config.covariances[symbol]), np.diag(cov), np.ones(len(cov)), where=kept))
        cov = factors[:, None] * cov * factors
        for name, variance in zip(getattr(config, section), np.diag(cov), strict=True):
            if not (f"{name}.{key}" in moved or (f"{symbol}.scale" in moved and variance)):
                continue
            if symbol == "Q" and name in config.wanders:
                changes |= _wander(config, *config.wanders[name], variance**0.5)
            elif symbol in config.matrices:
                size = len(own) if symbol == "Q" else None
                changes["covariances", symbol] = cov[:size, :size]
            else:
                changes[section, name, "diffusion" if symbol == "Q" and config.diffuses else key] = _short(
                    variance**0.5
                )
    for name, owner in config.wanders.items():
        if {f"{name}.sd", f"{name}.time"} & moved:
            sd, time = (tuning[f"{name}.{key}"].value for key in ("sd", "time"))
            changes[(*owner, "wander")] = {"sd": _short(sd), "time": max(_short(time), config.dt)}
    changes |= {("states", name, "x0"): tuning[f"{name}.x0"].value for name in own if f"{name}.x0" in moved}
    for key, unknown in tuning.arguments["estimate"].items():
        if isinstance(unknown, Noise) and f"{key}_noise.sd" in moved:
            section = "inputs" if key in config.inputs else "parameters"
            changes[section, key, "noise"] = getattr(config, section)[key]["noise"] | {"sd": _short(unknown.sd)}
        if isinstance(unknown, Noise):
            continue
        name, place = key, ["parameters", key]
        for kind, section, word in ((Bias, "outputs", "bias"), (Disturbance, "inputs", "disturbance")):
            if isinstance(unknown, kind):
                name, place = f"{key}_{word}", [section, key, word]
        if name in moved:
            changes |= {(*place, "value"): unknown.value, (*place, "sd0"): _short(unknown.sd)}
        if f"{name}.drift" in moved:
            changes[(*place, "drift")] = _short(unknown.drift)
    return config.changed(changes)


def unsettled(tuning: Tuning) -> list[str]:
    """The noise levels that fell, although the log can tell them neither from zero nor from where they started.

    Such a fall changes no prediction of a reading, but would narrow the error bars of what is not read.
    """
    return [
        name
        for name, fitted in tuning.fitted.items()
        if name.endswith((".noise", ".drift", ".sd"))
        and fitted.value < min(fitted.start, 2 * fitted.error)
        and fitted.start < fitted.value - ndtri(LEVEL) * fitted.error
    ]


def _wander(config: Config, section: str, name: str, noise: float) -> dict[tuple[str, ...], Any]:
    """The whole table, since it may have come from "*"."""
    time = getattr(config, section)[name]["wander"]["time"]
    return {(section, name, "wander"): {"sd": _short(noise / renewal(config.dt, time, config.diffuses)), "time": time}}


def _short(spread: float) -> float:
    """A standard deviation is never known to more than a few digits."""
    return float(f"{spread:.5g}")
