"""Rewrite the lists of docs/api/ and docs/commands.md from the code. `make reference` runs this.

An API page chooses its names and their order. To add one, write the line "- `tc.name`" there.
"""

import functools
import inspect
import re
from pathlib import Path

from command_list import command_list

import taskcomm_jax as tc

DOCS = Path(__file__).parents[1]
# An item of an API page: its name without the `tc.`, and its description.
ITEM = re.compile(r"^- \[?`tc\.([\w.]+)`(?:\]\(\S+\))?:? ?(.*)$", re.MULTILINE)
MARKER = "<!-- `make reference` writes the rest. -->\n"

_SENTENCE_END = re.compile(r"(?<=\.)(?<!\bal\.) ")
# Code in backticks, and then what Markdown would misread.
_CODE_OR_MARKUP = re.compile(r"(`[^`]+`)|([\\*\[\]$]|<(?=[A-Za-z]))")


def first_sentence(docstring: str) -> str:
    """As Markdown, on one line."""
    paragraph = " ".join(docstring.partition("\n\n")[0].split())
    sentence = _SENTENCE_END.split(paragraph)[0]
    return _CODE_OR_MARKUP.sub(lambda found: found[1] or f"\\{found[2]}", sentence)


def _item(found: re.Match[str]) -> str:
    name, description = found.groups()
    *parents, last = name.split(".")
    module = functools.reduce(getattr, parents, tc)
    value = getattr(module, last)
    # A constant has no docstring, so the page's own words stay.
    if callable(value):
        module, description = inspect.getmodule(value), first_sentence(inspect.getdoc(value))
    source = Path(module.__file__).relative_to(Path(tc.__file__).parents[1])
    return f"- [`tc.{name}`](../../src/{source.as_posix()}): {description}"


def pages() -> dict[Path, str]:
    """The text that each page should have."""
    texts = {page: ITEM.sub(_item, page.read_text("utf-8")) for page in DOCS.glob("api/*.md")}
    opening, _ = (DOCS / "commands.md").read_text("utf-8").split(MARKER)
    return texts | {DOCS / "commands.md": f"{opening}{MARKER}\n{command_list()}"}


if __name__ == "__main__":
    for page, text in pages().items():
        page.write_text(text, "utf-8", newline="\n")
