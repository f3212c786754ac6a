"""The answer that heads every report: can this be used, why not, and what to try next."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

_HEADLINES = {"yes": "{} can be used.", "with care": "{} can be used, with care.", "no": "{} should not be used."}


@dataclass(frozen=True)
class Finding:
    """What is wrong and what to try next, in whole sentences. A `grave` finding rules the result out."""

    reason: str
    advice: str = ""
    grave: bool = False

    def __str__(self) -> str:
        return f"{self.reason} {self.advice}".strip()


class Verdict:
    """On `subject`, such as "These estimates". `evidence` says what was checked, so that a yes has its reasons too."""

    def __init__(self, subject: str, findings: Sequence[Finding] = (), evidence: Sequence[str] = ()) -> None:
        self.subject, self.evidence = subject, list(evidence)
        self.findings = sorted(findings, key=lambda finding: not finding.grave)

    @property
    def usable(self) -> bool:
        return not any(finding.grave for finding in self.findings)

    @property
    def answer(self) -> str:
        """One of yes, with care and no."""
        return "no" if not self.usable else "with care" if self.findings else "yes"

    @property
    def headline(self) -> str:
        return "Verdict: " + _HEADLINES[self.answer].format(self.subject[:1].lower() + self.subject[1:])

    def html(self) -> str:
        items = "".join(
            f'<li class="{"grave" if finding.grave else "mild"}">{escape(finding.reason)}'
            + (f'<br><span class="advice">{escape(finding.advice)}</span>' if finding.advice else "")
            + "</li>"
            for finding in self.findings
        )
        parts = [
            f"<h2>{escape(self.headline)}</h2>",
            f"<ul>{items}</ul>" if items else "",
            f"<p>{escape(' '.join(self.evidence))}</p>" if self.evidence else "",
        ]
        return f'<section class="verdict {self.answer.replace(" ", "-")}">{"".join(parts)}</section>'
