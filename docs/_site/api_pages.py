"""A Sphinx extension: the API's lists become full entries, and any `tc.name` links to its entry."""

import functools
import inspect
import re
import sys
from typing import Any

from docutils import nodes
from reference import ITEM
from sphinx import addnodes
from sphinx.application import Sphinx

import taskcomm_jax as tc

# What follows a class's name in its directive, where its real signature would mislead.
_SIGNATURES = {
    "Encoders": "(layout, rngs, own_sizes=())",
    "Status": "()\n   :undoc-members:",
    "TrainedScheme": "()",
}
_FUNCTION = re.compile(r"<(?:jitted )?function (\w+)[^>]*>")
# As in D_k or V_conj, but not in class_rate.
_SUBSCRIPT = re.compile(r"(?<![a-z]{2})_((?:t|conj),k|conj|ij|[a-zF])(?![a-z_])")
_CODE = (nodes.literal, nodes.FixedTextElement, addnodes.literal_strong, addnodes.desc_signature)


def _entry(item: re.Match[str]) -> str:
    module, _, name = f"taskcomm_jax.{item[1]}".rpartition(".")
    value = functools.reduce(getattr, item[1].split("."), tc)
    if inspect.isclass(value):
        kind = "autoexception" if issubclass(value, Exception) else "autoclass"
        directive = f"{kind}:: {name}{_SIGNATURES.get(name, '')}"
    elif callable(value):
        directive = f"autofunction:: {name}"
    else:
        directive = f"data:: {name}\n\n   {item[2]}"
    return f"```{{eval-rst}}\n.. currentmodule:: {module}\n\n.. {directive}\n```\n"


def _expand_lists(app: Sphinx, page: str, source: list[str]) -> None:
    """In the repository, a name has one sentence and a link to its source. Here it has an entry."""
    if page.startswith("docs/api/"):
        source[0] = ITEM.sub(_entry, source[0])


def _inside(node: nodes.Node, *kinds: type) -> bool:
    return node.parent is not None and (
        isinstance(node.parent, kinds) or _inside(node.parent, *kinds)
    )


def _link_names(app: Sphinx, page: nodes.document) -> None:
    """Docstrings leave out the `tc.`. A name that has no entry stays as it is."""
    for code in list(page.findall(nodes.literal)):
        prefix = "" if _inside(code, addnodes.desc_content) else r"tc\."
        name = re.fullmatch(prefix + r"(?:tc\.)?([\w.]+)(\(.*\))?", code.astext())
        if name and not _inside(code, nodes.reference, nodes.title, addnodes.pending_xref):
            target = f"taskcomm_jax.{name[1]}"
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=target)
            link += code.deepcopy()
            code.parent.replace(code, link)


def _typeset_docstrings(app: Sphinx, page: nodes.document) -> None:
    for text in list(page.findall(nodes.Text)):
        if _inside(text, addnodes.desc_content) and not _inside(text, *_CODE):
            parts = _SUBSCRIPT.split(text.astext().replace(" -- ", ": "))
            typeset = [
                nodes.subscript(text=part) if place % 2 else nodes.Text(part)
                for place, part in enumerate(parts)
            ]
            text.parent.replace(text, typeset)


def _name_defaults(*event: Any) -> tuple[str, str] | None:
    """Show a function that is a default by its name, without its address."""
    *_, signature, returned = event
    if not signature:
        return None
    return re.sub(r"=_\w+", "=...", _FUNCTION.sub(r"\1", signature)), returned


def _skip_fields(app: Sphinx, _kind: str, name: str, *_: Any) -> bool | None:
    """A class's own docstring describes its fields, and only JAX calls its `tree_` methods."""
    page = app.env.current_document
    owner = getattr(sys.modules[page.autodoc_module], page.autodoc_class)
    return name in inspect.get_annotations(owner) or name.startswith("tree_") or None


def setup(app: Sphinx) -> None:
    app.connect("source-read", _expand_lists)
    app.connect("doctree-read", _link_names)
    app.connect("doctree-read", _typeset_docstrings)
    app.connect("autodoc-process-signature", _name_defaults)
    app.connect("autodoc-skip-member", _skip_fields)
