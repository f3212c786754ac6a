"""The automatic fit: a weighted mean of regularised ARX models.

Each candidate minimises |y − c − Xθ|² + λ θᵀK⁻¹θ for one order, prior K and strength λ. On a short log many of them
fit about equally well, and the one that wins a cross-validation has mostly been lucky. Their mean predicts better than
the winner, and is an ARX model too.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mhe._base.checks import Array
from mhe.identification import arx, selection
from mhe.identification.selection import Chosen

ORDERS = (1, 2, 3, 5, 10, 20, 30)
# Least squares comes first. The signals have unit variance, so λ is a noise variance over a coefficient's.
_STRENGTHS = np.array([0, 1e-8, 1e-6, *np.logspace(-4, 3, 8)])
# The highest orders are dropped while they hold less than this share of the weight.
_NEGLIGIBLE = 0.1
# A one-step error below this share of the variance marks data without noise.
_EXACT = 1e-11


class Prior(NamedTuple):
    """What is expected of the coefficients.

    `own` is the size of the output's beside an input's. Their variance falls to `last` over the lags, and an input's
    have the `correlation` from one lag to the next. With `relevance`, a pilot fit says how much each input matters.
    """

    own: float
    last: float
    correlation: float
    relevance: bool = False

    def root(self, order: int, sizes: Array) -> Array:
        """L such that K = L Lᵀ, for inputs of these `sizes`."""
        lags = np.arange(order)
        fading = np.diag(self.last ** (lags / order / 2))
        smooth = fading @ np.linalg.cholesky(self.correlation ** np.abs(lags[:, None] - lags))
        return np.kron(fading, np.diag([self.own, *(0 * sizes)])) + np.kron(smooth, np.diag([0, *sizes]))


# A plain ridge; a smooth response that dies away; and the same where some inputs hardly matter.
_PRIORS = (Prior(10, 1, 0), Prior(1, 0.01, 0.85), Prior(5, 0.01, 0.85, relevance=True))


def average(signals: Array, orders: Sequence[int]) -> Chosen:
    """One output's model, from the candidates of these rising `orders`. `signals` is as in `arx`."""
    width, highest = signals.shape[1], orders[-1]
    held_out, depth = selection.block_moments(signals, highest), arx.history(signals)
    edges = [block[0] for block in np.array_split(np.flatnonzero(depth >= highest), selection.FOLDS)[1:]]
    whole, folds, freedom = [], [], []
    for order in orders:
        # All are scored on the same rows, but a lower order can be fitted to more.
        more, size = np.flatnonzero((depth >= order) & (depth < highest)), 2 + order * width
        extra = (arx.moments(signals, rows, order) for rows in np.split(more, np.searchsorted(more, edges)))
        blocks = [ZZ[:size, :size] + added for ZZ, added in zip(held_out, extra, strict=True)]
        total = np.sum(blocks, axis=0)
        parameters, used = _candidates(total, order, width)
        whole.append(parameters)
        freedom.append(used)
        folds.append([_candidates(total - ZZ, order, width)[0] for ZZ in blocks])
    fits, each = list(zip(*folds, strict=True)), _side_by_side(whole)
    order_of = np.repeat(orders, whole[0].shape[1])

    def weigh(errors: selection.Errors) -> Array:
        return _weights(errors, order_of)

    errors = selection.held_out_errors(signals, held_out, fits, lambda i: each[:, i], lambda e: weigh(e).argmax())
    weights = weigh(errors)
    if arx.radius(each @ weights, width) > max(1, arx.radius(each[:, weights.argmax()], width)):
        # Stable polynomials can have an unstable mean, and a slightly unstable member can tip it.
        weights = _stable(weights, each, width)
    size = 1 + order_of[weights > 0].max() * width
    means = [_side_by_side(fold) @ weights for fold in fits]
    one_step, free_run = errors.of([[mean[:, None]] for mean in means])
    return Chosen(
        (each @ weights)[:size],
        [mean[:size] for mean in means],
        float(np.concatenate(freedom) @ weights),
        float(one_step.mean()),
        float(free_run.mean()),
    )


def _weights(errors: selection.Errors, orders: Any) -> Array:
    one_step, free_run = errors.one_step.mean(axis=0), errors.free_run.mean(axis=0)
    if one_step.min() < _EXACT:
        return np.eye(1, len(orders), int(np.argmax(one_step < _EXACT)))[0]
    # One block with an upset must not decide, so the blocks' logarithms are averaged. Nor must one at rest: a floor.
    typical = np.log(errors.one_step + 0.05 * one_step.min()).mean(axis=0)
    # An 8 % larger free-run error costs a factor of e. Under feedback only the one-step error points to the true plant,
    # so it counts for more as the rows grow. The high orders are few and far apart, so each stands for more models.
    cost = 12 * np.log(free_run) + (15 + 0.03 * errors.rows) * typical - 0.5 * np.log(orders)
    weights = np.exp(cost.min() - cost)
    enough = orders[np.searchsorted(np.cumsum(weights), (1 - _NEGLIGIBLE) * weights.sum())]
    weights[orders > enough] = 0
    return weights / weights.sum()


def _stable(weights: Array, candidates: Array, width: int) -> Array:
    """The weights of the stable candidates if their mean is stable, or else of the best candidate alone."""
    kept = np.array([w > 1e-3 and arx.radius(each, width) < 1 for w, each in zip(weights, candidates.T, strict=True)])
    if kept[weights.argmax()] and arx.radius(candidates @ (fewer := weights * kept / (weights @ kept)), width) < 1:
        return fewer
    return np.eye(1, len(weights), int(weights.argmax()))[0]


def _side_by_side(fits: Sequence[Array]) -> Array:
    """The candidates of all orders as columns, with zeros for the lags that they lack."""
    return np.hstack([np.pad(each, ((0, len(fits[-1]) - len(each)), (0, 0))) for each in fits])


def _candidates(ZZ: Array, order: int, width: int) -> tuple[Array, Array]:
    """The parameters for every prior and strength, as columns, and the degrees of freedom that each uses."""
    count, means, centred = arx.centred(ZZ, order * width)
    paths = []
    for prior in _PRIORS:
        path = _path(centred, count, prior.root(order, np.ones(width - 1)))
        if prior.relevance and width > 2:
            taps = path.slopes[:, path.surprise.argmin()].reshape(order, width)[:, 1:]
            squares = (taps**2).sum(axis=0) + taps.sum(axis=0) ** 2 + 1e-12
            path = _path(centred, count, prior.root(order, np.sqrt(squares / squares.mean())))
        paths.append(path)
    slopes = np.hstack([path.slopes for path in paths])
    return np.vstack([means[0] - means[2:] @ slopes, slopes]), np.concatenate([path.freedom for path in paths])


class _Path(NamedTuple):
    """For each strength: θ, its degrees of freedom, and −2 log of its marginal likelihood, but for a constant."""

    slopes: Array
    freedom: Array
    surprise: Array


def _path(centred: Array, count: float, root: Array) -> _Path:
    """With θ = `root` φ each fit is a plain ridge in φ, so one eigendecomposition serves every strength."""
    values, vectors = np.linalg.eigh(root.T @ centred[2:, 2:] @ root)
    kept = values > 1e-14 * values.sum()
    values, basis = values[kept, None], root @ vectors[:, kept]
    pull = centred[2:, 0] @ basis
    steps = pull[:, None] / (values + _STRENGTHS)
    left = np.maximum(centred[0, 0] - pull @ steps, 1e-14 * count)
    surprise = (count - 1) * np.log(left) + np.log1p(values / np.maximum(_STRENGTHS, 1e-16)).sum(axis=0)
    return _Path(basis @ steps, (values / (values + _STRENGTHS)).sum(axis=0), surprise)
