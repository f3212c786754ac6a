"""The ensemble Kalman filter."""

from collections.abc import Mapping, Sequence
from typing import Any

from mhe._base.checks import Array, Bounds
from mhe._base.noise import Noise, Unknown
from mhe._recursions.ensemble import Ensemble
from mhe.filters.recursive import RecursiveFilter, bounded_system
from mhe.models.model import Model


class EnKF(RecursiveFilter):
    """The ensemble Kalman filter with perturbed observations, on the joined state [x; θ].

        predict:  xᵢ ← F(xᵢ, u) + wᵢ,   then xᵢ ← x̄ + inflation · (xᵢ − x̄)
        update:   xᵢ ← xᵢ + K (y + vᵢ − h(xᵢ)),   K = cov(x, h) (cov(h, h) + R)⁻¹

    `samples` is the number of members. `inflation`, per `dt`, makes up for the spread that a small ensemble loses.
    `bounds` is False, True for the model's, or a dict that replaces them by name. With bounds, a member that
    strays beyond them is drawn again within them. The same `seed` gives the same run.
    """

    def __init__(
        self,
        model: Model,
        *,
        dt: float | None = None,
        x0: Any,
        P0: Any,
        Q: Any,
        R: Any,
        estimate: Mapping[str, Unknown | Noise] | None = None,
        samples: int = 500,
        seed: Any = 0,
        inflation: float = 1.0,
        bounds: bool | Bounds = False,
        discretization: Any = "collocation",
        interpolate: bool | Sequence[str] = False,
        on_failure: str = "warn",
        timing: bool = False,
    ) -> None:
        tuning = {"dt": dt, "x0": x0, "P0": P0, "Q": Q, "R": R, "estimate": estimate, "discretization": discretization}
        tuning["interpolate"] = interpolate
        self._ensemble = ensemble = Ensemble(*bounded_system(model, bounds, **tuning), samples, inflation, seed)
        options = {"samples": ensemble.count, "inflation": ensemble.inflation}
        super().__init__(ensemble, options, on_failure=on_failure, timing=timing)

    @property
    def members(self) -> Array:
        """The ensemble now, (samples, n): the states, then the unknowns."""
        return self._ensemble.members.T.copy()
