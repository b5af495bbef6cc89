"""Folders that hold one output for each training seed: seed-0, seed-1 and so on."""

import re
from pathlib import Path


def seed_folder(folder: Path, seed: int) -> Path:
    """Where one seed's output goes."""
    return folder / f"seed-{seed}"


def seed_folders(folder: Path, holding: str) -> dict[int, Path]:
    """By seed, the subfolders with a file of this name. None counts if `folder` has one itself."""
    if not folder.is_dir() or (folder / holding).exists():
        return {}
    named = (re.fullmatch(r"seed-(0|[1-9][0-9]*)", path.name) for path in folder.iterdir())
    seeds = sorted(int(match[1]) for match in named if match)
    return {s: path for s in seeds if ((path := seed_folder(folder, s)) / holding).is_file()}
