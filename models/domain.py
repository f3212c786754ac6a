"""Find the bounds that are also the edges of a model's domain."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mhe._base.checks import Array


def edges(defined: Callable[[Array], Any], inside: Array, limits: Array, margin: Array) -> Any:
    """Which of the `limits` (2, n) the model is not `defined` just beyond. `margin` (2, n) points inwards.

    All bounds on one side are tried at once, and a group that fails is halved.
    """
    found = np.zeros(limits.shape, dtype=bool)
    roomy = limits[1] - limits[0] > 4 * margin[0]
    for bound, inwards, edge in zip(limits, margin, found, strict=True) if defined(inside) else ():
        suspects = [np.flatnonzero(np.isfinite(bound) & roomy)]
        while suspects:
            group, point = suspects.pop(), inside.copy()
            point[group] = (bound - inwards)[group]
            if defined(point):
                continue
            if len(group) > 1:
                suspects += np.array_split(group, 2)
            else:
                edge[group] = True
    return found
