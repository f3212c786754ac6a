"""The errors and warnings of the whole package."""

import sys
import warnings
from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """An argument or file is wrong. The object that raised it is as it was before the call."""


class LateReadingError(InputError):
    """A reading was taken before the oldest time that the estimator can still revise."""


class EstimationError(RuntimeError):
    """A step failed, and the caller asked for an exception in place of a flagged estimate."""


class EstimationWarning(RuntimeWarning):
    """A result is a fallback, or less accurate than was asked for."""


def warn(message: str) -> None:
    """Issue an `EstimationWarning` that points at the first caller outside this package."""
    frame, level = sys._getframe(), 1
    # A cached property puts a frame of functools between two of ours.
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("mhe", "functools"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EstimationWarning, stacklevel=level)


def unknown_name(argument: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name outside `known`, with the nearest match as a suggestion."""
    names = list(known)
    folded = {candidate.casefold(): candidate for candidate in names}
    close = get_close_matches(str(name).casefold(), folded, n=1)
    hint = f" Did you mean {folded[close[0]]!r}?" if close else ""
    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    expected = f"expected one of {listed}" if names else "there are none to choose from"
    return InputError(f"{argument}: unknown name {name!r}; {expected}.{hint}")
