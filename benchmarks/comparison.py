"""Remakes the tables of docs/comparison.md: `python benchmarks/comparison.py OUT [DATA SET...]`.

Outside data is looked for under TASKCOMM_DATA. What OUT already holds is not computed again.
"""

import argparse
import dataclasses
import os
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from flax import nnx

import taskcomm_jax as tc
from taskcomm_jax.learning import Recipe, train_encoders
from taskcomm_jax.learning.training import first_training, validation_split

DATA = Path(os.environ.get("TASKCOMM_DATA", ""))
SEEDS, DRAWS, BLOCK = (0, 1, 2), 64, 32
ADAPTERS, WHOLE, OURS = "adapters", "end to end", "min-error"
# Each loss's setting, with its default in the middle.
GRIDS = {
    "mcr2": ("epsilon_squared", [0.5, 2.0, 8.0]),
    "cross-entropy": ("temperature", [0.1, 0.3, 1.0]),
    "contrastive": ("temperature", [0.03, 0.1, 0.3]),
    "pairwise-map": ("beta_range", [(0.1, 0.3), (0.3, 1.0), (1.0, 3.0)]),
}
# The place in each grid that won on validation samples. `--tune` finds them anew.
CHOSEN = {
    "digits": (1, 2, 2, 1),
    "fashion-mnist": (1, 2, 1, 1),
    "cifar10": (1, 2, 2, 0),
    "handwritten": (1, 2, 2, 2),
    "wearables": (2, 2, 1, 1),
}
# These send the features of MCR², and are compared with `min-error`.
PRECODERS = {
    **{name: name for name in ("unfolded", "pairwise-map", "lmmse", "mcr2", "label-reference")},
    **{f"{name}, heavy-tailed": tc.Method(name, "heavy-tailed") for name in (OURS, "lmmse")},
}


class Radio(NamedTuple):
    """A link and its powers, with the channels to train and tune on, and those that score."""

    link: tc.Link
    powers_dbm: tuple[int, ...] = (-10, -5, 0, 15)
    training: Any = tc.channels.rician
    test: Any = tc.channels.rician


def table_i(devices):
    return Radio(tc.Link(tx=(4,) * devices))


def wifi(devices, out):
    """Four of the subcarriers. Every other day is for training, and the rest are for the test."""
    with np.load(DATA / "measured/wifi.npz") as file:
        measured, days = file["H"], file["groups"]
    stacks = []
    for path, chosen in ((out / "even.npz", days % 2 == 0), (out / "odd.npz", days % 2 == 1)):
        np.savez(path, H=measured[chosen, ::8], groups=days[chosen])
        stacks.append(tc.load_channels(path, tx=(3,) * devices, pick_transmitters=True))
    return Radio(tc.Link(tx=(3,) * devices, rx=2, slots=4), (-20, -15, -10, 0, 10), *stacks)


class Unchanged(nnx.Module):
    def __call__(self, vectors):
        return vectors


def cifar10(out):
    """`--pretrained --freeze`, with the backbone run once for all the trainings."""
    if not (path := out / "embedded.npz").exists():
        images = tc.load_views("cifar10", data=DATA / "cifar-10-binary-part.tar.gz")
        recipe = Recipe(freeze=True, epochs=1)
        with first_training(images, recipe, tc.load_weights(), None, True) as (_, fed):
            arrays = {}
            for name, split in (("train", fed.train), ("test", fed.test)):
                views = split.batch(np.arange(len(split)))
                arrays |= {
                    f"y_{name}": split.labels,
                    f"x1_{name}": views[0],
                    f"x2_{name}": views[1],
                }
        np.savez(path, **arrays)
    return tc.load_views(path), Recipe(backbone=Unchanged(), freeze=True)


def fashion_mnist(_):
    installed = Path("/usr/share/datasets/fashion-mnist")  # Debian's package
    images = tc.load_views("fashion-mnist", data=installed if installed.exists() else None)
    return images, Recipe(backbone="mlp", epochs=4, shift_pixels=0)


def handwritten(_):
    return tc.load_views(DATA / "multi_view/handwritten_6views.mat", devices=3), Recipe()


def wearables(_):
    """Validation holds out a whole person. The file has each activity's six people in turn."""
    views = tc.load_views(DATA / "wearables/views.npz")
    people = np.arange(len(views.train)) // 20 % 6
    train = dataclasses.replace(views.train, groups=people)
    return dataclasses.replace(views, train=train), Recipe()


# Each gives views and a recipe.
VIEWS = {
    "digits": lambda _: (tc.load_views("digits"), Recipe()),
    "fashion-mnist": fashion_mnist,
    "cifar10": cifar10,
    "handwritten": handwritten,
    "wearables": wearables,
}


def kept(path, make):
    if not path.exists():
        tc.save_features(path, make())
    return tc.load_features(path)


def swept(data, radio, methods, out, **options):
    """A model gives `DRAWS` channels, and a stack all of its own."""
    draws = DRAWS if callable(options["channel"]) else None
    common = {"power_dbm": radio.powers_dbm, "equal_power": True, "block": BLOCK, "draws": draws}
    return tc.sweep(data, radio.link, methods, out=out, **common, **options)


def sending(features, precoder=OURS):
    return tc.Method(precoder, features=features)


def with_loss(recipe, loss, number):
    """The recipe with a loss, at one of the values in its grid."""
    name, values = GRIDS[loss]
    return dataclasses.replace(recipe, loss=loss, **{name: values[number]})


def trained(views, recipe, loss, number, out):
    recipe = with_loss(recipe, loss, number)
    path = out / f"{loss}-{number}-seed-{recipe.seed}.npz"
    return kept(path, lambda: train_encoders(views, recipe, progress=False).features)


def tuned(views, recipe, radio, loss, out):
    """Which value in the loss's grid has the best validation accuracy, over the powers."""
    rest, held = validation_split(views.train, recipe)
    name, values = GRIDS[loss]
    scores = []
    for number in range(len(values)):
        features = trained(views, recipe, loss, number, out)
        z, y = features.train_features, features.train_labels
        split = tc.Features(z[rest], y[rest], z[held], y[held], features.dims)
        folder = out / f"{loss}-{number}"
        results = swept(split, radio, OURS, folder, channel=radio.training, seed=len(SEEDS))
        scores.append(results.table().accuracy.mean())
    print(f"{loss}: {name} = {values[np.argmax(scores)]}")
    return int(np.argmax(scores))


def adapted(data, radio, seed, **options):
    """`tc.adapt`, for the radio's channels and its range of powers."""
    options |= {"channel": radio.training, "power_dbm": radio.powers_dbm}
    return tc.adapt(data, radio.link, seed=seed, progress=False, **options)


def encoders(views, recipe, radio, chosen, out):
    """The features by MCR², and the methods that have encoders of their own, for one seed."""
    seed = recipe.seed
    losses = {loss: trained(views, recipe, loss, chosen[loss], out) for loss in GRIDS}
    plain, first = losses.pop("mcr2"), with_loss(recipe, "mcr2", chosen["mcr2"])
    path = out / f"whole-{seed}.npz"
    whole = kept(path, lambda: adapted(views, radio, seed, recipe=first).features)
    methods = {WHOLE: sending(whole)} | {f"{loss} loss": sending(z) for loss, z in losses.items()}
    methods["pairwise-map loss and precoder"] = sending(losses["pairwise-map"], "pairwise-map")
    return plain, methods


def compare(name, out, tune):
    out.mkdir(parents=True, exist_ok=True)
    print(f"\n### {name}\n")
    if name == "modelnet10":
        radio, trainings = table_i(3), [(tc.load_features(DATA / name), {})] * len(SEEDS)
    else:
        views, recipe = VIEWS[name](out)
        radio = wifi(views.devices, out) if name == "wearables" else table_i(views.devices)
        found = (tuned(views, recipe, radio, loss, out) for loss in GRIDS)
        chosen = dict(zip(GRIDS, found if tune else CHOSEN[name], strict=True))
        recipes = (dataclasses.replace(recipe, seed=seed) for seed in SEEDS)
        trainings = [encoders(views, each, radio, chosen, out) for each in recipes]
    sweeps = []
    for seed, (plain, others) in zip(SEEDS, trainings, strict=True):
        features = kept(
            out / f"adapted-{seed}.npz", lambda z=plain, s=seed: adapted(z, radio, s).features
        )
        methods = {ADAPTERS: sending(features), **others, OURS: OURS, **PRECODERS}
        folder = out / f"seed-{seed}"
        sweeps.append(swept(plain, radio, methods, folder, channel=radio.test, seed=seed))
    show(tc.pool_results(*sweeps), methods, radio.powers_dbm)


def show(results, methods, powers_dbm):
    """A row for each method: its accuracy in %, and its difference from the row that it rivals."""
    print("\n| |", " | ".join(f"{power} dBm" for power in powers_dbm).replace("-", "−"), "|")
    print("|---" * (1 + len(powers_dbm)) + "|")
    for method in methods:
        rows = results.select(method=method).table().sort_values("power_dbm")
        if method == ADAPTERS:
            ends = rows.accuracy, rows.accuracy_total_low, rows.accuracy_total_high
            cells = [f"{100 * row[0]:.1f} ±{margin(*row):.1f}" for row in zip(*ends, strict=True)]
        else:
            gaps = results.difference(method, OURS if method in PRECODERS else ADAPTERS)
            gaps = gaps.sort_values("power_dbm").itertuples()
            cells = [
                f"{100 * accuracy:.1f} ({difference(gap)})"
                for accuracy, gap in zip(rows.accuracy, gaps, strict=True)
            ]
        label = f"↳ {method}" if method in PRECODERS else method
        print(f"| {label} |", " | ".join(cells).replace("-", "−"), "|")


def margin(mean, low, high):
    """The wider side of an interval, in points."""
    return 100 * max(mean - low, high - mean)


def difference(gap):
    """In bold if it is larger than its total margin."""
    size = margin(gap.difference, gap.total_low, gap.total_high)
    text = f"{round(100 * gap.difference, 1) + 0:+.1f} ±{size:.1f}"
    return f"**{text}**" if abs(100 * gap.difference) > size else text


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("sets", nargs="*", default=["modelnet10", *VIEWS])
    parser.add_argument("--tune", action="store_true", help="choose each loss's setting anew")
    arguments = parser.parse_args()
    tc.use_all_cores()
    jax.config.update("jax_compilation_cache_dir", str(arguments.out / "programs"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    for chosen in arguments.sets:
        compare(chosen, arguments.out / chosen, arguments.tune)
