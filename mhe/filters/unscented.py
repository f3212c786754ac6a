"""The unscented Kalman filter."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from mhe._base.checks import Bounds
from mhe._base.noise import Noise, Unknown
from mhe._recursions.unscented import SigmaPoints, Unscented
from mhe.filters.recursive import RecursiveFilter, bounded_system
from mhe.models.model import Model


class UKF(RecursiveFilter):
    """The unscented Kalman filter, on the joined state [x; θ] of n entries.

    The "additive" `form` draws points over the state (L = n), and draws them again once Q is added. The "augmented"
    one draws them once a sample over the state and both noises (L = 2n + ny), which keeps their skew for the update.
    `points` are "symmetric" (2L + 1) or the spherical "simplex" (L + 2). They lie `alpha` √(L + `kappa`) standard
    deviations out; by default √L, but at most √3. `beta` = 2 suits a Gaussian. With `square_root`, covariance
    factors come from QR factorisations, so that the condition number is never squared.

    `bounds` is False, True for the model's, or a dict that replaces them by name. With bounds, the model is evaluated
    only within them, and the estimate lies there too.

    Beyond the bounds the model is continued along its tangent. An estimate outside them is moved to the most probable
    point inside; a vague state of a nonlinear model first gets the moments of the truncated Gaussian.

    The simplex is not symmetric, so it gets odd moments wrong. Values of `beta` that could give a negative variance are
    refused. `square_root` is for condition numbers beyond about 10¹⁵.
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
        form: str = "additive",
        square_root: bool = False,
        points: str = "symmetric",
        alpha: float | None = None,
        beta: float = 2.0,
        kappa: float = 0.0,
        bounds: bool | Bounds = False,
        discretization: Any = "collocation",
        interpolate: bool | Sequence[str] = False,
        on_failure: str = "warn",
        timing: bool = False,
    ) -> None:
        options = SigmaPoints(form=form, square_root=square_root, points=points, alpha=alpha, beta=beta, kappa=kappa)
        tuning = {"dt": dt, "x0": x0, "P0": P0, "Q": Q, "R": R, "estimate": estimate, "discretization": discretization}
        tuning["interpolate"] = interpolate
        recursion = Unscented(*bounded_system(model, bounds, **tuning), options)
        super().__init__(recursion, asdict(options), on_failure=on_failure, timing=timing)
