"""What makes a run from a study file differ from the run that wrote it."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from taskcomm_jax.cli.method_options import method_specs
from taskcomm_jax.errors import InputError, warn

if TYPE_CHECKING:
    from taskcomm_jax.io.study_files import Study


def check_unchanged(study: "Study", runs: Collection[Mapping[str, Any]], path: Path) -> None:
    """Warn of what is left out or has changed, and refuse to start if an input is missing.

    Args:
        runs: the flags' values for each call, with those that were typed.
    """
    from taskcomm_jax.io.origins import input_digest
    from taskcomm_jax.io.provenance import versions
    from taskcomm_jax.io.study_files import mentions

    used = {place.resolve() for run in runs for place in _paths(run)}
    inputs = {name: path.parent / name for name in study.inputs if "\0" not in name}
    for name, place in inputs.items():
        if place.resolve() in used and not place.exists():
            raise InputError(
                f"{path} needs the input {name}, by that path from its own folder: put it there, "
                f"or change the path in the file."
            )
    if study.left_out:
        warn(f"{path} does not hold {'; '.join(study.left_out)}. Only the rest is computed.")
    for name, place in inputs.items():
        # An input that no setting names, such as a file of labels, is read with the features.
        is_read = place.resolve() in used or not mentions(study.runs, name)
        is_data = place.is_dir() or place.is_file()
        if is_read and is_data and input_digest(place) != study.inputs[name]:
            warn(f"The input {name} has changed since {path} was written, so results may differ.")
    package = "taskcomm-jax"
    if (then := study.versions.get(package)) not in (None, now := versions()[package]):
        warn(f"{path} was written by {package} {then}, and this is {now}: results may differ.")


def _paths(values: Mapping[str, Any]) -> list[Path]:
    """Every value that could be an input's path."""
    found: list[Any] = [spec.features for spec in method_specs(values.get("methods", ""))]
    found += [values.get("dataset"), values.get("images"), values.get("channel")]
    found += values.get("channel", "").split(",")
    for value in values.values():
        listed = value if isinstance(value, list) else [value]
        found += [one for one in listed if isinstance(one, Path)]
    return [Path(one) for one in found if one]
