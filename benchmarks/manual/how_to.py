"""The pictures of the how-to pages. Their study is the Python code on the page itself."""

import contextlib
import re
import shutil
import tempfile

from manual.pages import DOCS

HOW_TO = DOCS / "how-to"


def examples(page):
    return re.findall(r"```python\n(.*?)```", (HOW_TO / page).read_text("utf-8"), re.DOTALL)


def pictures():
    names = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        # The first example writes the table that the other pages read.
        for code in [examples("features.md")[0], *examples("precoder.md"), *examples("figure.md")]:
            exec(code, names)
        shutil.copyfile("mine.png", HOW_TO / "precoder.png")
    names["figure"].savefig(HOW_TO / "figure.png", dpi=200)


PARTS = {"how-to": pictures}
TABLES = {}
