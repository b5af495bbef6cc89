"""The CSV files in docs/tables, and the Markdown tables that stand between a page's markers."""

import math
import re

import pandas

from manual.studies import ROOT

DOCS = ROOT / "docs"
MARKED = re.compile(r"<!-- table:(?P<name>[\w-]+) -->\n.*?<!-- /table -->", re.DOTALL)


def read(name):
    return pandas.read_csv(DOCS / "tables" / f"{name}.csv")


def write(name, rows, **key):
    """Write a CSV file. With a key, such as `data="digits"`, replace only the rows that have it."""
    path = DOCS / "tables" / f"{name}.csv"
    table = pandas.DataFrame(rows)
    for column, value in reversed(key.items()):
        table.insert(0, column, value)
    if key and path.exists():
        held = read(name)
        replaced = (held[list(key)] == pandas.Series(key)).all(axis=1)
        place = replaced.argmax() if replaced.any() else len(held)
        others = held[~replaced]
        table = pandas.concat([others[:place], table, others[place:]])
    table.round(4).to_csv(path, index=False, float_format="%.7g", lineterminator="\n")


def one(table, **key):
    """The only row that has these values."""
    (row,) = table[(table[list(key)] == pandas.Series(key)).all(axis=1)].itertuples()
    return row


def rewritten(text, tables):
    """A page's text, with each marked table laid out anew. `tables` gives the rows, by name."""

    def marked(match):
        heading, *rows = (
            f"| {' | '.join(row)} |".replace("  ", " ") for row in tables[match["name"]]()
        )
        rule = "|---" * (heading.count("|") - 1) + "|"
        # Without the blank line, some parsers read the closing marker as a row.
        return "\n".join(
            [f"<!-- table:{match['name']} -->", heading, rule, *rows, "", "<!-- /table -->"]
        )

    return MARKED.sub(marked, text)


def rewrite(tables):
    for page in DOCS.glob("*.md"):
        text = page.read_text("utf-8")
        if (new := rewritten(text, tables)) != text:
            page.write_text(new, "utf-8")


def number(value, form=".1f"):
    """With a true minus sign, and a dash for what is missing."""
    if math.isnan(value):
        return "–"
    sign, digits = ("+", form[1:]) if form.startswith("+") else ("", form)
    return f"{value:{sign}z{digits}}".replace("-", "−")


def interval(middle, low, high):
    return f"{number(middle)} [{number(low)}, {number(high)}]"


def lead(row):
    """A row's lead with its margin, in bold if the lead is the larger."""
    text = f"{number(row.lead_points, '+.1f')} ±{row.lead_margin:.1f}"
    return f"**{text}**" if row.significant else text


def dbm_headings(powers):
    """The first has the unit."""
    return [number(power, "g") + " dBm" * (place == 0) for place, power in enumerate(powers)]
