"""The flags that settle an ambiguous feature or channel file."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

from typer import Argument, Option

from taskcomm_jax.cli.flags import numbers
from taskcomm_jax.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from taskcomm_jax.data.features import Features

_FORMATS = "A feature file or folder, or modelnet10 for the paper's."
_ROLES = "The feature file's own names, as in train_features=Z,train_labels=y or groups=subject."
_LAYOUTS = "The channel file's axes: draws-first, draws-last, sionna, deepmimo or quadriga."

FeaturesPath = Annotated[Path, Argument(metavar="FEATURES", help=_FORMATS)]


class TextForm(NamedTuple):
    """How a CSV of features or of channels was written."""

    encoding: Annotated[
        str | None, Option(metavar="NAME", help="The encoding of a CSV that is not Unicode.")
    ] = None
    decimal: Annotated[
        str | None, Option(metavar="point|comma", help="The decimal mark of a CSV.")
    ] = None


class FeatureForm(NamedTuple):
    """What a feature file does not say of itself."""

    dims: Annotated[
        str | None,
        Option(
            metavar="D1,D2",
            help="Each device's number of real feature columns.",
        ),
    ] = None
    variables: Annotated[list[str] | None, Option(metavar="ROLE=NAME,...", help=_ROLES)] = None
    samples_in: Annotated[
        str | None,
        Option(metavar="rows|columns", help="Where samples lie, if the sizes do not tell."),
    ] = None
    text: TextForm = TextForm()

    def read(self, path: Path) -> "Features":
        """The checked features."""
        from taskcomm_jax.io.features import load_features

        dims = None if self.dims is None else numbers("--dims", self.dims, int)
        names = dict(map(_role, ",".join(self.variables).split(","))) if self.variables else {}
        return load_features(
            path, dims=dims, variables=names, samples_in=self.samples_in, **self.text._asdict()
        )


class ChannelForm(NamedTuple):
    """What a channel file does not say of itself."""

    layout: Annotated[str | None, Option(metavar="NAME", help=_LAYOUTS)] = None
    channel_variable: Annotated[
        str | None, Option(metavar="NAME", help="The channel file's own name for H.")
    ] = None
    text: TextForm = TextForm()

    def read(self, path: Path, tx: list[int] | None, pick: bool = False) -> "np.ndarray":
        """The checked stack of channels, for devices with these antennas."""
        from taskcomm_jax.io.channels import load_channels

        return load_channels(
            path, tx=tx, layout=self.layout, variable=self.channel_variable,
            pick_transmitters=pick, **self.text._asdict(),
        )  # fmt: skip


def _role(pair: str) -> tuple[str, str]:
    role, _, name = (part.strip() for part in pair.partition("="))
    if not role or not name:
        raise InputError(f"--variables takes ROLE=NAME, as in train_labels=y, not {pair!r}.")
    return role, name


def short_names(paths: Sequence[Path], taken: Sequence[str] = ()) -> list[str]:
    """Each file's stem, with as much more of its path as tells it from the others."""
    whole = [Path(os.path.abspath(path)) for path in paths]  # noqa: PTH100 (links keep their names)
    if twice := [path for path, full in zip(paths, whole, strict=True) if whole.count(full) > 1]:
        raise InputError(f"{twice[0]} is listed twice.")

    def choices(path: Path) -> list[str]:
        ends = [path.name] if path.is_dir() else [path.stem, path.name]
        folders = path.parent.parts
        return ["/".join([*folders[n:], end]) for n in range(len(folders), -1, -1) for end in ends]

    options = [choices(path) for path in whole]
    counts = Counter([*taken, *(name for own in options for name in set(own))])
    return [next(name for name in own if counts[name] == 1) for own in options]
