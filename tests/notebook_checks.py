"""What must hold of a tutorial's outputs, whether they are stored or fresh."""

import re
from pathlib import Path

FOLDER = Path(__file__).parents[1] / "notebooks"
PICTURES = {
    "tour": 4,
    "geometry": 3,
    "your-own": 1,
    "through-the-channel": 3,
    "wideband": 5,
    "cheap-radios": 3,
    "neural-link": 1,
}
BAR = "━"


def outputs(notebook):
    return [output for cell in notebook["cells"] for output in cell.get("outputs", [])]


def shown(output, kind="text/plain"):
    return "".join(output.get("text") or output.get("data", {}).get(kind, ""))


def check_outputs(name, notebook):
    """It ran in order, shows its pictures and a table, and shows nothing of the machine."""
    counts = [cell["execution_count"] for cell in notebook["cells"] if cell["cell_type"] == "code"]
    assert counts == list(range(1, len(counts) + 1))
    kinds = [kind for output in outputs(notebook) for kind in output.get("data", {})]
    assert set(kinds) == {"text/plain", "text/html", "image/png"}
    assert kinds.count("image/png") == PICTURES[name]
    assert any("<table" in shown(output, "text/html") for output in outputs(notebook))
    assert [shown(o) for o in outputs(notebook) if o.get("name") == "stderr" or "ename" in o] == []
    sources = ("".join(cell["source"]) for cell in notebook["cells"])
    text = "\n".join([*sources, *map(shown, outputs(notebook))])
    assert not re.search(rf"(?<![\w.)/])/\w+/|\b[A-Z]:\\|site-packages|Warning|{BAR}", text)
    assert "widgets" not in notebook["metadata"]
