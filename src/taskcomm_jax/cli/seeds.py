"""Several training seeds in one command. Each gets a folder, just as if it had been run alone."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import typer

from taskcomm_jax.cli.flags import numbers
from taskcomm_jax.errors import InputError
from taskcomm_jax.io.seed_folders import seed_folder, seed_folders

SEEDS_HELP = "Random seeds. With several, each trains into its own folder, seed-N."
_FEATURES = "features.npz"


def parsed_seeds(text: str) -> list[int]:
    """The value of --seed. All are checked before the first is trained."""
    seeds = numbers("--seed", text, int)
    if len(set(seeds)) < len(seeds):
        raise InputError(f"--seed lists a seed twice: {text}.")
    if len(seeds) > 1 and not all(0 <= seed < 2**31 for seed in seeds):
        raise InputError(f"--seed takes whole numbers from 0 to {2**31 - 1}, not {text}.")
    return seeds


def trainings_in(path: Path) -> dict[int, Path]:
    """By seed, the folders of features within this one. Empty for a path of any other kind."""
    return seed_folders(path, _FEATURES)


def common_trainings(paths: Iterable[Path]) -> list[int]:
    """The seeds of those paths that have several trainings. They must all have the same."""
    found = {path: list(trainings) for path in paths if (trainings := trainings_in(path))}
    first = next(iter(found), None)
    for path, seeds in found.items():
        if first and seeds != found[first]:
            raise InputError(
                f"{first} has the seeds {found[first]} and {path} has {seeds}, but the trainings "
                f"of one sweep are paired by seed."
            )
    return found[first] if first else []


def output_folders(out: Path, seeds: list[int], several: bool, holds: str) -> dict[int, Path]:
    """Where each seed's output goes. One folder never mixes the two forms, or one would hide."""
    if not several:
        if seed_folders(out, holds):
            raise InputError(
                f"{out} has a folder for each seed. To add to those, list its seeds with the new "
                f"one, or give --out {seed_folder(out, seeds[0])}."
            )
        return {seeds[0]: out}
    if (out / holds).exists():
        raise InputError(f"{out} holds the {holds} of a single run: choose another --out.")
    return {seed: seed_folder(out, seed) for seed in seeds}


def in_turn(folders: Mapping[int, Path], out: Path) -> Iterator[tuple[int, Path]]:
    """Each seed with its folder, under a heading if there are several. It ends with what to do."""
    for number, (seed, folder) in enumerate(folders.items()):
        if folder != out:
            typer.echo("\n" * (number > 0) + f"Seed {seed}")
        yield seed, folder
    if out not in folders.values():
        typer.echo(f"\nTo pool these trainings, give the folder {out} to taskcomm sweep.")
