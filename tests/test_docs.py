"""The manual's examples run and assert what they show, its links lead somewhere, and it stays short."""

import doctest
import io
import re
import shlex
import shutil
import tokenize
from pathlib import Path

import pytest

import mhe
from mhe.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MOST_WORDS = 25_000
# Their models take longer to compile than to run.
UNCOMPILED = {"diagnostics.md", "networks.md", "plant-data.md", "reduced-order.md"}
FENCED = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
GENERATED = re.compile(r"^::: (\S+)", re.MULTILINE)


def text(page):
    return page.read_text(encoding="utf-8")


def examples(page):
    """Python, commands behind a prompt, and configurations whose first line names their file."""
    starts = {"python": "", "console": r"\$ ", "toml": r"# \S+\.toml\n"}
    return [
        (kind, code) for kind, code in FENCED.findall(text(page)) if kind in starts and re.match(starts[kind], code)
    ]


def run_command(example, capsys):
    """The lines below the command must be its output, where ... stands for any text."""
    command, shown = example.split("\n", 1)
    _, program, *arguments = shlex.split(command)
    assert program == "mhe"
    capsys.readouterr()
    assert main(arguments) == 0
    printed = capsys.readouterr().out
    assert doctest.OutputChecker().check_output(shown, printed, doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE), (
        printed
    )


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, capsys, request):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    if page.name in UNCOMPILED:
        monkeypatch.setenv("MHE_COMPILE", "0")
    elif page.name == "how-do-i.md":
        request.getfixturevalue("little_compiled")
    namespace = {"__name__": "example"}
    for number, (kind, code) in enumerate(examples(page), 1):
        if kind == "python":
            exec(compile(code, f"{page.name}, example {number}", "exec"), namespace)
        elif kind == "console":
            run_command(code, capsys)
        else:
            Path(code.split()[1]).write_text(code, encoding="utf-8")


def unasserted(code):
    """The comments that could show a value: those with a number, and those on or below a `print`."""
    lines = ["", *code.splitlines()]
    tokens = tokenize.generate_tokens(io.StringIO(code).readline)
    return [
        token.string
        for token in tokens
        if token.type == tokenize.COMMENT
        and (
            re.search(r"\b\d", token.string) or "print(" in (token.line[: token.start[1]] or lines[token.start[0] - 1])
        )
    ]


def test_examples_show_values_by_asserting_them():
    assert unasserted("print(x)  # ok\ny = f()  # near 2\nprint(y)\n# True\nz = y  # a reason\n") == [
        "# ok",
        "# near 2",
        "# True",
    ]
    shown = [(page.name, code) for page in PAGES for kind, code in examples(page) if kind == "python"]
    assert [(name, comment) for name, code in shown for comment in unasserted(code)] == []


def anchors(page):
    prose = FENCED.sub("", text(page))
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).strip().lower().replace(" ", "-") for heading in headings} | {
        *GENERATED.findall(prose)
    }


def broken_links(page):
    links = re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", FENCED.sub("", text(page)))
    targets = [(page.parent / name if name else page, anchor) for name, anchor in links]
    return [
        (path.name, anchor) for path, anchor in targets if not path.exists() or (anchor and anchor not in anchors(path))
    ]


def test_links_lead_to_a_page_and_its_heading(tmp_path):
    (tmp_path / "a.md").write_text("# A `b`?\n[](#a-b) [](a.md#a-b) [](a.md) [](#c) [](d.md)\n```\n# c\n```\n")
    assert broken_links(tmp_path / "a.md") == [("a.md", "c"), ("d.md", "")]
    assert [(page.name, link) for page in PAGES for link in broken_links(page)] == []


def test_the_manual_is_short():
    assert sum(len(text(page).split()) for page in PAGES) <= MOST_WORDS


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in text(PAGES[0])] == []


def test_every_public_name_has_a_docstring_and_is_in_the_reference():
    listed = GENERATED.findall(text(ROOT / "docs" / "api.md"))
    assert [name for name in mhe.__all__ if not (getattr(mhe, name).__doc__ and f"mhe.{name}" in listed)] == []
