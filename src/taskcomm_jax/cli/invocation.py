"""The flags of the running command, and the study that its output folder gets from them."""

import dataclasses
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from taskcomm_jax.cli.axis_options import AxisFlags
from taskcomm_jax.cli.flags import flags_of
from taskcomm_jax.cli.runtime import Cluster
from taskcomm_jax.cli.study_values import Flag, to_file

if TYPE_CHECKING:
    from taskcomm_jax.io.study_files import Settings, StudyRun

# These say where and on which machines a study runs, and so are not written down.
_PLACES = ("out", *Cluster._fields)


@dataclasses.dataclass(frozen=True)
class Invocation:
    """One call of a command. A command that takes this as a parameter gets --config."""

    command: str
    flags: Mapping[str, Flag]
    values: Mapping[str, Any]

    def but(self, **values: Any) -> "Invocation":
        """The same with other values, as for one seed of several."""
        return dataclasses.replace(self, values={**self.values, **values})

    def study(self, filled: "Settings | None" = None, without: Collection[str] = ()) -> "StudyRun":
        """What to write down. Call it once the inputs are read, since it takes their digests.

        Args:
            filled: the defaults that depend on the data, or that the library holds.
            without: the flags that had no part in this call.
        """
        from taskcomm_jax.io.study_files import Input, StudyRun
        from taskcomm_jax.study.study_settings import unreplaced

        flags = {n: flag for n, flag in self.flags.items() if n not in (*_PLACES, *without)}
        values = {name: self.values[name] for name in flags if self.values[name] is not None}
        held = {name: to_file(flags[name], value) for name, value in values.items()}
        chosen = {name: held[name] for name in held if values[name] != flags[name].default}
        if "vary" in flags:
            chosen = _with_neutral_axes_varied(chosen)
        known = (filled or {}) | held
        defaults = {name: known[name] for name in flags if known.get(name) is not None}
        side_files = [Input.at(path) for path in self._side_files()]
        return StudyRun(self.command, chosen, unreplaced(defaults, chosen), (), side_files)

    def _side_files(self) -> list[Path]:
        """The files beside the features that --variables names, such as one of labels."""
        features = self.values.get("features") or []
        files = features if isinstance(features, list) else [features]
        pairs = ",".join(self.values.get("variables") or ()).split(",")
        names = [pair.partition("=")[2].strip() for pair in pairs]
        paths = (file.parent / name for file in files if file.is_file() for name in names)
        return [path for path in paths if path.is_file()]


def _with_neutral_axes_varied(chosen: "Settings") -> "Settings":
    """--clip-db off makes a column, but the same key in a file makes none. Under `vary` it does."""
    from taskcomm_jax.study.study_settings import neutral_settings

    neutral = neutral_settings()
    moved = [n for n in flags_of(AxisFlags) if n in chosen and chosen[n] == neutral.get(n)]
    if not moved:
        return chosen
    vary = chosen.get("vary", {}) | {name.replace("_", "-"): chosen[name] for name in moved}
    return {name: value for name, value in chosen.items() if name not in moved} | {"vary": vary}
