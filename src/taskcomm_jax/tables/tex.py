"""Text as ASCII LaTeX that needs no package, and prints the same in any font encoding."""

import re
import unicodedata

from taskcomm_jax.errors import InputError, warn

_TEXT = {
    **{character: f"\\{character}" for character in "#%&_{}"},
    # After a row break or a rule, LaTeX would take these for the command's options.
    **{character: f"{{{character}}}" for character in "[]*"},
    "\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\texttt{\char34}",
    "`": r"\`{}", "–": r"\textendash{}", "—": r"\textemdash{}", "…": r"\dots{}",
    "‘": r"\textquoteleft{}", "’": r"\textquoteright{}", "“": r"\textquotedblleft{}",
    "”": r"\textquotedblright{}", "¡": r"\textexclamdown{}", "¿": r"\textquestiondown{}",
    "ß": r"\ss{}", "æ": r"\ae{}", "Æ": r"\AE{}", "œ": r"\oe{}", "Œ": r"\OE{}", "ø": r"\o{}",
    "Ø": r"\O{}", "ł": r"\l{}", "Ł": r"\L{}", "ı": r"\i{}", "−": "$-$",
}  # fmt: skip
_SYMBOLS = {
    "$": r"\$",  # In text it may come from a bitmap font, which publishers refuse.
    "−": "-", "±": r"\pm", "×": r"\times", "·": r"\cdot", "≤": r"\leq", "≥": r"\geq", "≠": r"\neq",
    "≈": r"\approx", "→": r"\rightarrow", "←": r"\leftarrow", "∞": r"\infty", "°": r"{}^\circ",
    "′": r"{}^\prime", "†": r"\dagger", "ℓ": r"\ell", "µ": r"\mu", "ε": r"\varepsilon",
    "ϵ": r"\epsilon", "φ": r"\varphi", "ϕ": r"\phi", "ς": r"\varsigma", "λ": r"\lambda",
    "Λ": r"\Lambda", "ο": "o",
    **{c: "\\" + unicodedata.name(c).split()[-1].lower() for c in "αβγδζηθικμνξπρστυχψω"},
    **{c: "\\" + unicodedata.name(c).split()[-1].title() for c in "ΓΔΘΞΠΣΥΦΨΩ"},
    **{c: rf"\mathrm{{{twin}}}" for c, twin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)},
}  # fmt: skip
_ACCENTS = {
    "\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0304": "=", "\u0306": "u",
    "\u0307": ".", "\u0308": '"', "\u030a": "r", "\u030b": "H", "\u030c": "v", "\u0323": "d",
    "\u0327": "c",
}  # fmt: skip
_SCRIPTS = {"<super>": "textsuperscript", "<sub>": "textsubscript"}
_LIGATURE = re.compile(r"([-,'])(?=\1)")


def tex_text(text: str) -> str:
    """Text that prints as typed. A character that pdfLaTeX lacks prints as its code: [U+4E2D]."""
    text = unicodedata.normalize("NFC", text)
    if lacking := [character for character in text if _spelt(character) is None]:
        warn(
            f"pdfLaTeX has no {lacking[0]!r}, so {text!r} is written with codes such as "
            f"U+{ord(lacking[0]):04X}: give it a label."
        )
    return _LIGATURE.sub(r"\1{}", "".join(_spelt(c) or f"{{[}}U+{ord(c):04X}]" for c in text))


def tex_formula(formula: str) -> str:
    """A user's mathematics, kept from ending its cell or its line."""
    depth = 0
    for token in re.findall(r"\\.|[{}]", formula):
        depth += (token == "{") - (token == "}")
        if depth < 0:
            break
    if depth:
        raise InputError(f"The braces of ${formula}$ do not match.")

    def safe(match: re.Match[str]) -> str:
        found = match[0]
        if found in _SYMBOLS:
            return f"{{{_SYMBOLS[found]}}}"
        return found if found[0] == "\\" else rf"\mbox{{{tex_text(found)}}}"

    return "$" + re.sub(r"\\[ -~]|[%#&]|[^ -~]", safe, formula) + "$"


def _spelt(character: str) -> str | None:
    if character in _TEXT:
        return _TEXT[character]
    if character in _SYMBOLS:
        return rf"\ensuremath{{{_SYMBOLS[character]}}}"
    if character.isspace():
        return " "
    if character.isascii():
        return character if character.isprintable() else None
    base, *marks = list(unicodedata.normalize("NFD", character))
    if marks and base.isascii() and all(mark in _ACCENTS for mark in marks):
        for mark in marks:
            base = f"\\{_ACCENTS[mark]}{{{base}}}"
        return base
    script = _SCRIPTS.get(unicodedata.decomposition(character).partition(" ")[0])
    if script and (inner := _spelt(unicodedata.normalize("NFKC", character)[0])):
        return f"\\{script}{{{inner}}}"
    return None
