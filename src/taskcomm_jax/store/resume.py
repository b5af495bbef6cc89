"""How a sweep joins what its folder already holds. It works on records alone, and runs nothing."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from taskcomm_jax.errors import warn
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
            "superseded",
            f"held draws of {names} that other versions of the libraries made, and that this code "
            f"may not repeat",
            "They have left its tables, and this sweep computes anew those points that it asks for",
        )
        saved = _without(saved, found, points)
    if not saved.runs:
        return new
    for text in _caveats(saved, new, points, fits, str(folder.path)):
        warn(text)
    records = united(saved, new)
    for point in fits.keys() & records.runs.keys():  # They match, and now tell of this build.
        records.runs[point] = records.runs[point]._replace(fit=fits[point])
    return records


def _without(
    records: Records, outdated: Collection[tuple[str, str]], points: Collection[Point]
) -> Records:
    """The records less all points of outdated methods and channels.

    An outdated metric takes its column with it, and the sweep's `points`, to measure them again.
    """
    runs = {p: run for p, run in records.runs.items() if all(p[k] != n for k, n in outdated)}
    metrics = dict(records.fingerprints["metric"])
    for name in (name for kind, name in outdated if kind == "metric"):
        runs = {point: run for point, run in runs.items() if point not in points}
        del metrics[name]
    return without_idle_names(replace(records, runs=runs).with_metrics(metrics))


def _caveats(
    saved: Records, new: Records, points: Collection[Point], fits: Collection[Point], where: str
) -> list[str]:
    """What a user should know of draws that are joined all the same."""
    caveats, refitted = [], {point["method"] for point in fits}
    for kind, named in saved.fingerprints.items():
        for name in (name for name in named if name in new.fingerprints[kind]):
            # A trace cannot see into a callback, and a fit is known only at the saved points.
            has_callback = any(digest.calls_python for digest in named[name].traces.values())
            if has_callback or (named[name].functions.get("fit") == OWN and name not in refitted):
                caveats.append(
                    f"{name!r} runs Python code that cannot be compared with what made the saved "
                    f"draws: if you changed it, choose another `out`."
                )
    # A release of this package that changes any draw says so by a revision.
    if saved.versions | {"taskcomm-jax": ""} != new.versions | {"taskcomm-jax": ""}:
        caveats.append(
            f"The sweep in {where} began with other library versions, so its draws may differ "
            f"from those of an unbroken run."
        )
    settings = {point.but(seed=None) for point in points}
    if any(point not in points and point.but(seed=None) in settings for point in saved.runs):
        caveats.append(
            f"{where} holds draws of another seed at these points: its tables pool the seeds."
        )
    return caveats


def asked_for(records: Records, new: Records, places: Mapping[Point, Point]) -> Records:
    """The points and metrics that a sweep asked for. `places` maps its points to the folder's."""
    runs = {point: records.runs[kept] for point, kept in places.items() if kept in records.runs}
    fingerprints = records.fingerprints | {"data": new.fingerprints["data"]}
    metrics = {name: fingerprints["metric"][name] for name in new.extra_metrics}
    chosen = replace(new, runs=runs, fingerprints=fingerprints)
    return without_idle_names(chosen.with_metrics(metrics))
