"""metrics.json: a run's scores against the log's reference columns."""

import json
import math
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from mhe._base import disk
from mhe.diagnostics.traces import Score

KEYS = ("rmse", "within_2_sd")


def write_scores(path: Path, scores: Mapping[str, Score]) -> None:
    figures = {
        name: {key: value if math.isfinite(value := getattr(score, key)) else None for key in KEYS}
        for name, score in scores.items()
    }
    disk.write_text(path, json.dumps(figures, indent=2) + "\n")


def remove_scores(path: Path) -> None:
    """Remove an earlier run's scores. A file of that name that holds anything else is the user's, and stays."""
    with suppress(OSError, ValueError, AttributeError):
        if {tuple(entry.keys()) for entry in json.loads(path.read_bytes()).values()} == {KEYS}:
            path.unlink()
