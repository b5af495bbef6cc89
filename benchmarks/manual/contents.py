"""Every part and every table, by name."""

from manual import (
    encoders,
    families,
    how_to,
    impairments,
    memory,
    precoders,
    reproduction,
    six_sets,
)

_MODULES = (reproduction, precoders, how_to, memory, encoders, impairments, families, six_sets)
PARTS = {name: part for module in _MODULES for name, part in module.PARTS.items()}
TABLES = {name: table for module in _MODULES for name, table in module.TABLES.items()}


def chosen_parts(names):
    """The parts that these names select, or all.

    Either half of a part's name selects it too. `tables` selects none, so only the pages are
    rewritten.
    """
    selectors = {part: {part, *part.split("/")} for part in PARTS}
    if unknown := set(names).difference({"tables"}, *selectors.values()):
        raise LookupError(f"No part is named {min(unknown)!r}. The parts are: {', '.join(PARTS)}.")
    return [part for part in PARTS if not names or selectors[part] & set(names)]
