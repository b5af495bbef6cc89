"""The flags of the running command, and the study that its output folder gets from them."""

import dataclasses
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from taskcomm_jax.cli.axis_options import AxisFlags
from taskcomm_jax.cli.flags import flags_of
from taskcomm_jax.cli.named_values import names_of
from taskcomm_jax.cli.runtime import Cluster
from taskcomm_jax.cli.study_values import Flag, to_file

if TYPE_CHECKING:
    from taskcomm_jax.io.study_files import Settings, StudyRun

# These say where and on which machines a study runs, and so are not written down.
PLACES = ("out", *Cluster._fields)


@dataclasses.dataclass(frozen=True)
class Invocation:
    """One call of a command. A command that takes this as a parameter gets --config.

    Attributes:
        kept: a study file that its output folder's own must not replace.
    """

    command: str
    flags: Mapping[str, Flag]
    values: Mapping[str, Any]
    kept: Path | None = None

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

        flags = {n: flag for n, flag in self.flags.items() if n not in (*PLACES, *without)}
        values = {name: self.values[name] for name in flags if self.values[name] is not None}
        held = {name: to_file(flags[name], value) for name, value in values.items()}
        chosen = {name: held[name] for name in held if _is_chosen(flags[name], values[name])}
        if "vary" in flags:
            chosen = _with_neutral_axes_varied(chosen)
        known = (filled or {}) | held
        defaults = {name: known[name] for name in flags if known.get(name) is not None}
        side_files = [Input.at(path) for path in self._side_files()]
        defaults = unreplaced(defaults, chosen)
        return StudyRun(self.command, chosen, defaults, also_read=side_files, kept=self.kept)

    def _side_files(self) -> list[Path]:
        from taskcomm_jax.io.origins import side_files

        features = self.values.get("features") or []
        pairs = ",".join(self.values.get("variables") or ()).split(",")
        names = [pair.partition("=")[2].strip() for pair in pairs]
        listed = features if isinstance(features, list) else [features]
        return [path for one in listed for path in side_files(one, names)]


def _is_chosen(flag: Flag, value: Any) -> bool:
    return bool(value != flag.default or names_of(value))


def without_neutral(settings: "Settings") -> "Settings":
    """A filled-in default such as `clip-db = "off"` makes no axis, and needs no other flag."""
    from taskcomm_jax.study.study_settings import neutral_settings

    neutral = neutral_settings()
    return {name: value for name, value in settings.items() if value != neutral.get(name)}


def _with_neutral_axes_varied(chosen: "Settings") -> "Settings":
    """A typed --clip-db off does make a column, so it goes under `vary`, where it is kept."""
    neutral = chosen.keys() - without_neutral(chosen).keys()
    moved = [name for name in flags_of(AxisFlags) if name in neutral]
    if not moved:
        return chosen
    vary = chosen.get("vary", {}) | {name.replace("_", "-"): chosen[name] for name in moved}
    return {name: value for name, value in chosen.items() if name not in moved} | {"vary": vary}
