"""A verdict on the console."""

import sys

from mhe.cli._common import _printable, tell
from mhe.reports.verdict import Verdict


def show_verdict(verdict: Verdict) -> None:
    """The answer and its evidence are results; the findings are warnings, on the error stream."""
    print(_printable(" ".join([verdict.headline, *verdict.evidence])))
    sys.stdout.flush()  # so that the findings follow it where both streams go to one file
    for finding in verdict.findings:
        tell(str(finding), "warning")
