"""The flags that choose the data, first weights and a recipe, for every command that trains."""

import contextlib
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Argument, Option

from taskcomm_jax.cli.flags import numbers
from taskcomm_jax.errors import InputError

if TYPE_CHECKING:
    from taskcomm_jax.learning.backbones.porting import Weights
    from taskcomm_jax.learning.recipe import Recipe
    from taskcomm_jax.learning.views import ViewSet

_DATASETS = (
    "digits, fashion-mnist, cifar10, modelnet10, tfds:NAME, an image folder, or a file of images "
    "or vector views."
)
_MOST_CPU_SHARDS = 256

Dataset = Annotated[str, Argument(help=_DATASETS)]
Data = Annotated[Path | None, Option(help="Where a named data set's files are.")]
Devices = Annotated[
    int | None,
    Option(help="The number of devices. Each sees one strip of a single image."),
]
SamplesIn = Annotated[
    str | None,
    Option(metavar="rows|columns", help="Where the samples lie, if a view's matrix is square."),
]


class TrainingFlags(NamedTuple):
    """Which views and which network, and for how long."""

    data: Data = None
    views: Annotated[
        str | None,
        Option(help="Which view each device sees, such as 0,4,8 or text,audio."),
    ] = None
    size: Annotated[int | None, Option(help="Scale images to this many pixels a side.")] = None
    backbone: Annotated[
        str | None, Option(help="The main network: mlp, cnn, resnet18 or vgg11.")
    ] = None
    pretrained: Annotated[
        bool,
        Option("--pretrained", help="Start from timm/resnet18.a1_in1k, from the Hugging Face hub."),
    ] = False
    weights: Annotated[Path | None, Option(help="Start from a safetensors file.")] = None
    freeze: Annotated[
        bool,
        Option("--freeze", help="Keep the backbone's weights, and train only the layers after it."),
    ] = False
    epochs: Annotated[
        int | None,
        Option(help="Epochs per training phase; for VDDIB, of its first."),
    ] = None

    def recipe(self, **more: Any) -> "Recipe":
        """The checked recipe, with `more` of its fields."""
        from taskcomm_jax.learning.recipe import Recipe

        return Recipe(backbone=self.backbone, freeze=self.freeze, epochs=self.epochs, **more)

    def load(
        self, dataset: str, devices: int | None, seed: int, samples_in: str | None = None
    ) -> tuple["ViewSet", "Weights | None", dict[str, Any]]:
        """The views, any first weights, and what an output file records of them (no folder)."""
        from taskcomm_jax.io.former_split import LOADER_REVISION
        from taskcomm_jax.io.views import load_views
        from taskcomm_jax.io.weights import HUB_MODEL, HUB_REVISION, load_weights

        if self.pretrained and self.weights is None and self.backbone not in (None, "resnet18"):
            raise InputError(
                f"--pretrained fetches resnet18, not {self.backbone}; --weights takes a file."
            )
        views = None if self.views is None else _views(self.views)
        chosen: dict[str, Any] = {
            "devices": devices,
            "views": views,
            "size": self.size,
            "samples_in": samples_in,
            "seed": seed,
        }
        origin = self.weights.name if self.weights else HUB_MODEL if self.pretrained else None
        weights = load_weights(self.weights) if self.pretrained or self.weights else None
        images = load_views(dataset, data=self.data, **chosen)
        chosen |= {"views": images.view_names or views, **LOADER_REVISION}
        pinned = {"weights_revision": HUB_REVISION} if origin == HUB_MODEL else {}
        return images, weights, dict(dataset=images.name, images=chosen, weights=origin, **pinned)


def _views(text: str) -> tuple[int | str, ...]:
    """The numbers, ranges and names of --views. Whatever has a letter in it is a name."""
    views: list[int | str] = []
    for part in text.split(","):
        views += [part.strip()] if re.search(r"[^\W\d]", part) else numbers("--views", part, int)
    return tuple(views)


class LossFlags(NamedTuple):
    """What the encoders minimise."""

    loss: Annotated[str, Option(help="mcr2, cross-entropy, contrastive or pairwise-map.")] = "mcr2"
    epsilon_squared: Annotated[
        float | None, Option(help="The squared coding precision ε² of --loss mcr2.")
    ] = None
    temperature: Annotated[
        float | None, Option(help="Divides the logits of --loss cross-entropy or contrastive.")
    ] = None
    beta_range: Annotated[
        str | None,
        Option(
            metavar="LOW,HIGH",
            help="The range of β for --loss pairwise-map.",
        ),
    ] = None

    def fields(self) -> dict[str, Any]:
        """These flags as fields of the recipe."""
        ends = None if self.beta_range is None else numbers("--beta-range", self.beta_range, float)
        return self._asdict() | {"beta_range": ends}


class StepFlags(NamedTuple):
    """How each training step is taken. These are fields of the recipe."""

    batch_size: Annotated[int | None, Option(help="Samples in a step.")] = None
    learning_rate: Annotated[float | None, Option(help="Peak rate of AdamW.")] = None
    shift_pixels: Annotated[int | None, Option(help="Largest random shift of a view.")] = None
    flip: Annotated[bool, Option("--flip", help="Mirror views at random.")] = False
    jitter: Annotated[
        float | None,
        Option(help="Standard deviation of training noise on standardised vector views."),
    ] = None
    shards: Annotated[int | None, Option(help="How many accelerators or cores share a batch.")] = (
        None
    )
    scaling: Annotated[
        str | None,
        Option(
            metavar="auto|column|view",
            help="Standardise vector views by column or as a whole. auto cross-validates.",
        ),
    ] = None

    def provide_shards(self) -> None:
        """Show the CPU as that many JAX devices, unless the backend already runs."""
        if self.shards is not None and 1 < self.shards <= _MOST_CPU_SHARDS:
            import jax

            with contextlib.suppress(RuntimeError):
                jax.config.update("jax_num_cpu_devices", self.shards)
