"""How a sweep joins what its folder already holds. It works on records alone, and runs nothing."""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import replace

from taskcomm_jax.results.fingerprints import OWN, Digest, Match
from taskcomm_jax.results.records import Records
from taskcomm_jax.simulation.axes import Point
from taskcomm_jax.store.folder import Folder
from taskcomm_jax.store.merging import mismatches, refuse, renamed, united, without_idle_names


def align_names(saved: Records, new: Records) -> tuple[Records, dict[str, str]]:
    """The saved records, and the folder's own name for features that this sweep calls otherwise.

    The folder takes the new name only if that is the old one with more of the file's path.
    """
    saved = without_idle_names(saved)
    ours, theirs = new.fingerprints["data"], saved.fingerprints["data"]
    spare = {theirs[name].contents: name for name in theirs if theirs[name] != ours.get(name)}
    names = {
        name: spare.pop(fingerprint.contents)
        for name, fingerprint in ours.items()
        if theirs.get(name) != fingerprint and fingerprint.contents in spare
    }
    longer = {old: name for name, old in names.items() if name.endswith(f"/{old}")}
    kept = {name: old for name, old in names.items() if old not in {*longer, *ours}}
    return renamed(saved, "data", longer), kept


def join(
    folder: Folder,
    saved: Records,
    new: Records,
    points: Collection[Point],
    fits: Mapping[Point, Digest | None],
) -> Records:
    """The saved records, ready to take the draws of `new` at these `points`.

    A name that the user has given another meaning is refused. Draws that a change of the library
    has outdated are set aside, and so are computed again.

    Args:
        fits: what users' fits now give those of the points that the folder holds.
    """
    found = mismatches(saved, new, fits)
    different = {named: match for named, match in found.items() if match == Match.DIFFERENT}
    refuse(different, str(folder.path), "give it another name, or choose another `out`")
    if found:
        names = ", ".join(repr(name) for _, name in found)
        folder.set_aside(
            f"held draws of {names} that other versions of the libraries made, and that this code "
            f"would not repeat"
        )
        saved = _without(saved, found)
    if not saved.runs:
        return new
    for doubt in _doubts(saved, new, points, fits, str(folder.path)):
        warnings.warn(doubt, stacklevel=4)
    return united(saved, new)


def _without(records: Records, outdated: Collection[tuple[str, str]]) -> Records:
    """The records less these methods' and channels' points, and these metrics' values."""
    runs = {p: run for p, run in records.runs.items() if all(p[k] != n for k, n in outdated)}
    metrics = {
        n: f for n, f in records.fingerprints["metric"].items() if ("metric", n) not in outdated
    }
    return without_idle_names(replace(records, runs=runs).with_metrics(metrics))


def _doubts(
    saved: Records, new: Records, points: Collection[Point], fits: Collection[Point], where: str
) -> list[str]:
    """What a user should know of draws that are joined all the same."""
    doubts, refitted = [], {point["method"] for point in fits}
    for kind, named in saved.fingerprints.items():
        for name in (name for name in named if name in new.fingerprints[kind]):
            # A trace cannot see into a callback, and a fit is known only at the saved points.
            has_callback = any(digest.calls_python for digest in named[name].traces.values())
            if has_callback or (named[name].functions.get("fit") == OWN and name not in refitted):
                doubts.append(
                    f"{name!r} runs Python code that cannot be compared with what made the saved "
                    f"draws: if you changed it, choose another `out`."
                )
    # A release of this package that changes any draw says so by a revision.
    if saved.versions | {"taskcomm-jax": ""} != new.versions | {"taskcomm-jax": ""}:
        doubts.append(
            f"The sweep in {where} began with other library versions, so its draws may differ "
            f"from those of an unbroken run."
        )
    settings = {point.but(seed=None) for point in points}
    if any(point not in points and point.but(seed=None) in settings for point in saved.runs):
        doubts.append(
            f"{where} holds draws of another seed at these points: its tables pool the seeds."
        )
    return doubts


def asked_for(records: Records, new: Records, places: Mapping[Point, Point]) -> Records:
    """The points and metrics that a sweep asked for. `places` maps its points to the folder's."""
    runs = {point: records.runs[kept] for point, kept in places.items() if kept in records.runs}
    fingerprints = records.fingerprints | {"data": new.fingerprints["data"]}
    metrics = {name: fingerprints["metric"][name] for name in new.extra_metrics}
    chosen = replace(new, runs=runs, fingerprints=fingerprints)
    return without_idle_names(chosen.with_metrics(metrics))
