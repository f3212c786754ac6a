"""A Griffe extension that keeps the aligned columns of a docstring, which Markdown would run together."""

import re
from textwrap import indent
from typing import Any

import griffe

TWO_COLUMNS = re.compile(r"^\S.*\S {2,}\S", re.MULTILINE)


class AlignedDocstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            paragraphs = obj.docstring.value.split("\n\n")
            obj.docstring.value = "\n\n".join(
                indent(text, "    ") if TWO_COLUMNS.search(text) else text for text in paragraphs
            )
