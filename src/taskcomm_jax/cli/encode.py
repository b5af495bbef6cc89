"""`taskcomm encode`: saved encoders applied to new images or vectors."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from taskcomm_jax.cli.training_options import Data, SamplesIn
from taskcomm_jax.errors import InputError, warn

if TYPE_CHECKING:
    from taskcomm_jax.data.features import Features
    from taskcomm_jax.learning.encoders import EncoderLayout, Encoders
    from taskcomm_jax.learning.views import Split, ViewSet

Samples = TypeVar("Samples", "Features", "ViewSet")


def encode(
    encoders: Annotated[Path, typer.Argument(help="The --out of `train` or `adapt`.")],
    images: Annotated[
        list[str], typer.Argument(help="Picture files, a data set, or features for adapters.")
    ],
    out: Annotated[Path, typer.Option(help="The .npz or .mat file to write.")],
    data: Data = None,
    grouped: Annotated[
        bool,
        typer.Option("--grouped", help="Each file is one device's view, with the devices in turn."),
    ] = False,
    samples_in: SamplesIn = None,
) -> None:
    """Encode new samples with trained encoders.

    A labelled data set gives a feature file for `sweep`. Picture files, and vectors with no labels,
    give `features`, a row a sample.
    """
    from taskcomm_jax.io.encoders import load_encoders, read_description
    from taskcomm_jax.io.former_split import is_former
    from taskcomm_jax.io.images.pictures import SUFFIXES
    from taskcomm_jax.io.outputs import check_not_input
    from taskcomm_jax.io.versioned import check_output
    from taskcomm_jax.learning.backbones import NONE

    check_output(out)
    check_not_input(out, [Path(source) for source in (*images, data) if source])
    pictures = all(Path(name).suffix.lower() in SUFFIXES for name in images)
    if not pictures and len(images) > 1:
        raise InputError("Name either picture files alone, or one data set.")
    if data if pictures else grouped:
        raise InputError("--data goes with a data set, and --grouped with picture files.")
    description = read_description(encoders)[1]
    trained_with = description["settings"]
    # Data without a test split is split again, and that must be as it was in training.
    former = is_former(description)
    networks = load_encoders(encoders)
    if networks.layout.backbone == NONE:
        _encode_features(networks, Path(images[0]), data, samples_in, trained_with, former, out)
    elif networks.layout.means:
        _encode_vectors(networks, images[0], data, samples_in, trained_with, former, out)
    elif samples_in is not None:
        raise InputError("--samples-in is for views that are vectors, not for images.")
    elif pictures:
        _encode_pictures(networks, images, grouped, trained_with, out)
    else:
        views = _images(networks, images[0], data, trained_with)
        _encode_data_set(networks, _as_trained(views, former), trained_with, out)


def _as_trained(samples: Samples, former: bool) -> Samples:
    """The samples, split as the release that trained the encoders split them."""
    from taskcomm_jax.data.features import Features
    from taskcomm_jax.io.former_split import former_features, former_views

    if not former:
        return samples
    restore: Any = former_features if isinstance(samples, Features) else former_views
    found: Samples = restore(samples)
    if found is not samples:
        warn(
            "These encoders are from a release that left copies of a sample on both sides of its "
            "test split. That split is used instead, so that their training samples stay apart."
        )
    return found


def _encode_features(
    adapters: "Encoders",
    path: Path,
    data: Path | None,
    samples_in: str | None,
    trained_with: dict[str, Any],
    former: bool,
    out: Path,
) -> None:
    from taskcomm_jax.io.features import load_features, save_features
    from taskcomm_jax.io.features.files import load_unlabelled, located
    from taskcomm_jax.io.outputs import check_not_input
    from taskcomm_jax.io.versioned import save_arrays
    from taskcomm_jax.learning.networks import by_device, encoded_features

    if data is not None or not (path := located(path)).exists():
        raise InputError(f"These are adapters, which take a file of features alone, not {path}.")
    # A folder stands for its features.npz or, without one, for all the files in it.
    inside = path / "features.npz"
    check_not_input(out, [inside] if inside.exists() else [inside, *path.glob("*.*")])
    dims, settings = adapters.layout.adapter_inputs, {"encoders": trained_with}
    if (matrix := load_unlabelled(path, dims, samples_in)) is not None:
        arrays = {
            "features": adapters.encode(by_device(matrix, dims)),
            "dims": adapters.layout.dims,
        }
        save_arrays(out, "encoded-vectors", arrays, settings=settings)
        typer.echo(f"Wrote the features of {len(matrix)} sample(s) to {out}")
        return
    inputs = load_features(path, dims=dims, samples_in=samples_in)
    features = encoded_features(adapters, _as_trained(inputs, former))
    save_features(out, features, settings=settings)
    counts = len(features.train_labels), len(features.test_labels)
    typer.echo(f"Wrote {counts[0]} training and {counts[1]} test features to {out}")


def _encode_vectors(
    encoders: "Encoders",
    name: str,
    data: Path | None,
    samples_in: str | None,
    trained_with: dict[str, Any],
    former: bool,
    out: Path,
) -> None:
    import numpy as np

    from taskcomm_jax.io.versioned import save_arrays
    from taskcomm_jax.io.views.loading import read_vectors
    from taskcomm_jax.learning.encoders import encode_split
    from taskcomm_jax.learning.scaling import warn_of_fillers

    layout, chosen = encoders.layout, trained_with.get("images", {})
    widths, samples_in = [*map(len, layout.means)], samples_in or chosen.get("samples_in")
    # Former releases ignored masks, so their encoders were trained on the values beneath.
    mask = False if former else None
    # By name, each encoder finds its view in a file that stores them in another order.
    wanted = layout.view_names or chosen.get("views")
    vectors = read_vectors(name, len(widths), wanted, samples_in, widths, mask)
    if vectors is None or data is not None:
        raise InputError("These encoders take vectors: name a .mat or .npz file of them alone.")
    if former and vectors.has_mask:
        warn(
            f"The mask in {name} is ignored, as it was by the release that trained these encoders. "
            f"Train again, or make each missing view a row of NaN."
        )
    if all(part.labels is not None for part in vectors.parts):
        views = vectors.labelled(chosen.get("seed", 0))
        warn_of_fillers(views.train, views.test)
        _encode_data_set(encoders, _as_trained(views, former), trained_with, out)
        return
    names = ["features"] if len(vectors.parts) == 1 else ["train_features", "test_features"]
    splits = [part.split(np.zeros(len(part.missing), int)) for part in vectors.parts]
    warn_of_fillers(*splits)
    arrays = {n: encode_split(encoders, split) for n, split in zip(names, splits, strict=True)}
    settings = {"dataset": vectors.name, "encoders": trained_with}
    save_arrays(out, "encoded-vectors", arrays | {"dims": layout.dims}, settings=settings)
    typer.echo(f"Wrote the features of {sum(map(len, arrays.values()))} sample(s) to {out}")


def _images(
    encoders: "Encoders", name: str, data: Path | None, trained_with: dict[str, Any]
) -> "ViewSet":
    from taskcomm_jax.io.images import load_images

    layout, chosen = encoders.layout, trained_with.get("images", {})
    sides = {side for shape in _picture_shapes(layout) for side in shape[:2]}
    return load_images(
        name,
        data=data,
        devices=len(layout.dims),
        views=chosen.get("views"),
        size=sides.pop() if len(sides) == 1 else None,
        seed=chosen.get("seed", 0),
    )


def _encode_data_set(
    encoders: "Encoders", images: "ViewSet", trained_with: dict[str, Any], out: Path
) -> None:
    from taskcomm_jax.data.features import Features
    from taskcomm_jax.io.features import save_features
    from taskcomm_jax.learning.encoders import encode_split

    layout, train, test = encoders.layout, images.train, images.test
    encoded = (encode_split(encoders, train), train.labels, encode_split(encoders, test))
    features = Features(
        *encoded, test.labels, layout.dims, images.class_names, images.name,
        train_groups=train.groups, test_groups=test.groups,
    )  # fmt: skip
    save_features(out, features, settings={"dataset": images.name, "encoders": trained_with})
    typer.echo(f"Wrote {len(train)} training and {len(test)} test features to {out}")


def _encode_pictures(
    encoders: "Encoders", files: list[str], grouped: bool, trained_with: dict[str, Any], out: Path
) -> None:
    import numpy as np

    from taskcomm_jax.io.versioned import save_arrays
    from taskcomm_jax.learning.encoders import encode_split

    features = encode_split(encoders, _read_pictures(files, encoders.layout, grouped))
    arrays = {
        "features": features,
        "files": np.array(files).reshape(len(features), -1),
        "dims": encoders.layout.dims,
    }
    save_arrays(out, "encoded-pictures", arrays, settings={"encoders": trained_with})
    typer.echo(f"Wrote the features of {len(features)} sample(s) to {out}")


def _picture_shapes(layout: "EncoderLayout") -> tuple[tuple[int, ...], ...]:
    """The shapes of the pictures that made one training sample."""
    return (layout.image_shape,) if layout.image_shape else layout.view_shapes


def _read_pictures(files: list[str], layout: "EncoderLayout", grouped: bool) -> "Split":
    """The pictures, scaled to what the encoders take, and cut into strips unless `grouped`."""
    from taskcomm_jax.io.images.pictures import Picture, spool_pictures
    from taskcomm_jax.io.images.source import cut_into_strips, spooled

    shapes = layout.view_shapes if grouped else _picture_shapes(layout)
    each = len(shapes)
    if any(shape[2] not in (1, 3) for shape in shapes):
        raise InputError("These encoders take neither grey nor RGB images: give them an .npz.")
    if each > 1 and not grouped:
        raise InputError("These encoders take a picture for each device: add --grouped.")
    if len(files) % each:
        raise InputError(f"--grouped needs {each} files a sample, but has {len(files)}.")
    pictures = [Picture(name, Path(name)) for name in files]
    spools = [spool_pictures(pictures[k::each], (h, w, c)) for k, (h, w, c) in enumerate(shapes)]
    samples = spooled([0] * (len(files) // each), spools)
    return samples if grouped else cut_into_strips(samples, len(layout.dims))
