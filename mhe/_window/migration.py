"""Bring the state in a checkpoint of an earlier format up to the present one."""

from typing import Any

import numpy as np

from mhe._base.checks import Array
from mhe._base.results import Layout

_RENAMED_IN_2 = {"window.anchor": "window.checked_at", "ready": "linearised"}


def from_version_1(state: dict[str, Any], n: int, nz: int, ny: int) -> dict[str, Any]:
    """`n`, `nz` and `ny` are the estimator's sizes. One inside it, such as a network's node, has a key prefix."""
    state = dict(state)
    for prefix in [key.removesuffix("common.values") for key in state if key.endswith("common.values")]:
        sizes = n, nz, ny
        if f"{prefix}window.x" in state:
            sizes = tuple(state[f"{prefix}window.{name}"].shape[1] for name in "xzy")
            _window_from_version_1(state, prefix)
        layout = Layout([""] * sizes[0], [], [""] * sizes[1], [""] * sizes[2])
        parts = layout.parts(state.pop(f"{prefix}common.values"))
        means = np.array([np.zeros(sizes[2]), np.ones(sizes[2]), np.zeros(sizes[2])])
        state |= {f"{prefix}trust.{name}": 0 for name in ("doubt", "sensor", "unsettled")} | {
            f"{prefix}trust.means": means,
            f"{prefix}trust.far": 0 * means,
        }
        state |= {f"{prefix}estimate.{name}": part for name, part in parts.items()}
    return state


def _window_from_version_1(state: dict[str, Any], prefix: str) -> None:
    for old, new in _RENAMED_IN_2.items():
        state[prefix + new] = state.pop(prefix + old)
    # Only the side of each active limit was kept, from which a step finds the reactions again.
    state[f"{prefix}window.reaction"] = np.where(state[f"{prefix}constrained"], -state.pop(f"{prefix}window.active"), 0)
    # The joint objective has no force, and nothing was kept of the past or of its challenges.
    state[f"{prefix}sides_only"] = state[f"{prefix}constrained"]
    # Where limits had shaped the first node's estimate, that estimate was to be the centre of the next prior.
    if state[f"{prefix}window.bound"][0] and len(state[f"{prefix}window.t"]) > 1:
        state[f"{prefix}leaving_mean"] = state[f"{prefix}window.filtered"][0]
    state[f"{prefix}note"] = "the window was restarted after a failure" * state.pop(f"{prefix}restarted")
    x, times = state[f"{prefix}window.x"], state[f"{prefix}window.t"]
    state |= {f"{prefix}window.{name}": np.zeros_like(x) for name in ("force", "offset")}
    state |= {f"{prefix}window.{name}": np.zeros_like(times) for name in ("curved", "challenged", "explicit")}
    state[f"{prefix}window.fresh"] = np.full_like(x, np.nan)
    readings = state[f"{prefix}window.y"]
    state |= {f"{prefix}window.{name}": np.zeros_like(readings) for name in ("side", "limit", "limit_sd")}
    marks = (
        "holding",
        "lag",
        "leap",
        "collapse",
        "step",
        "bend",
        "kept",
        "challenging",
        "attempts",
        "wait",
        "inside_wait",
        "recovered",
    )
    state |= {prefix + name: 0 for name in marks} | {f"{prefix}slid": 1, f"{prefix}sway": 1.0}
    state[f"{prefix}linearisation.start"] = state[f"{prefix}window.x"]


def with_parameters(state: dict[str, Any], p: Array) -> dict[str, Any]:
    """The state of an MHE whose system is not `flexible`, for one that is: every drive then ends with p."""
    state = dict(state)
    for key in ("common.u", "common.held", "window.u", "window.held", "past.u", "past.held"):
        if key in state or "past.t" in state:
            drives = state.get(key, np.zeros((len(state.get("past.t", ())), 0)))
            state[key] = np.concatenate([drives, np.broadcast_to(p, (*drives.shape[:-1], len(p)))], axis=-1)
    if not np.size(state.get("window.diffusion", 1)):
        del state["window.diffusion"]
    return state
