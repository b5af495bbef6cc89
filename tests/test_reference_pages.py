"""docs/api/ and docs/commands.md say what the code says."""

import re

import pytest
import typer

from taskcomm_jax.cli.app import app

COMMANDS = typer.main.get_command(app).commands


@pytest.fixture
def reference(request, monkeypatch):
    monkeypatch.syspath_prepend(request.config.rootpath / "docs" / "_site")
    import reference

    return reference


def test_the_pages_are_up_to_date(reference):
    pages = reference.pages()
    assert {"commands.md", "studies.md"} < {page.name for page in pages}
    stale = [page.name for page, text in pages.items() if page.read_text("utf-8") != text]
    assert not stale, "A docstring or a flag has changed. Run `make reference`, and commit docs/."


def letters(text):
    return re.sub(r"\W", "", text.lower())


@pytest.mark.parametrize("name", COMMANDS)
def test_a_commands_section_leads_to_its_own_flags_and_no_others(reference, name):
    """Follow the page as a reader does. A flag such as --seed differs from command to command."""
    page = reference.pages()[reference.DOCS / "commands.md"]
    sections = dict(section.split("\n", 1) for section in page.split("\n## ")[1:])

    def items(heading):
        return re.findall(r"(?m)^- `([^`=]+)[^`]*`: (.*)", sections[heading])

    own = sections[f"taskcomm {name}"]
    groups = re.findall(r"\[(.*?)\]", "".join(re.findall(r"(?m)^Groups: .*", own)))
    common = re.findall(r"`(.*?)`", "".join(re.findall(r"(?m)^\[Common\].*", own)))
    found = [item for heading in (f"taskcomm {name}", *groups) for item in items(heading)]
    found += [item for item in items("Common flags") if item[0] in common]

    wanted = {
        flag.opts[0] if flag.opts[0].startswith("-") else flag.metavar or flag.name.upper(): flag
        for flag in COMMANDS[name].params
        if not flag.hidden
    }
    assert sorted(flag for flag, _ in found) == sorted(wanted)
    for flag, text in found:
        assert letters(text).startswith(letters(wanted[flag].help)), flag


@pytest.mark.parametrize(
    ("docstring", "sentence"),
    [
        ("One, on\ntwo lines. Another.\n\nMore.", "One, on two lines."),
        ("By Wen et al. (arXiv 2211.01255). Another.", "By Wen et al. (arXiv 2211.01255)."),
        ("`x[0]` is [V, W]*2.", r"`x[0]` is \[V, W\]\*2."),
    ],
)
def test_first_sentences(reference, docstring, sentence):
    assert reference.first_sentence(docstring) == sentence
