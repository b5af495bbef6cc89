"""Reading saved sweeps, and joining or pooling several."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from taskcomm_jax.errors import InputError, warn
from taskcomm_jax.numerics.shapes import describe
from taskcomm_jax.results.comparisons import unequal_power_warning
from taskcomm_jax.results.records import Records
from taskcomm_jax.store import files
from taskcomm_jax.store.merging import all_merged
from taskcomm_jax.store.pooling import pooled_trainings
from taskcomm_jax.study.results import Results


def load_results(path: str | os.PathLike[str]) -> Results:
    """Read the results of a sweep, finished or not.

    Args:
        path: a sweep's folder, or an `.npz` from `Results.save`. A folder with a sweep for each
            training seed gives their pool.

    Returns:
        `Results` with every point that is stored there.
    """
    return Results(files.load_records(Path(path)))


def merge_results(*results: Results | str | os.PathLike[str]) -> Results:
    """Join the results of several runs or machines.

    Methods stay paired where they share a seed, and the draws that other seeds made at one point
    are pooled. Of two runs with the same seed and point, the longer counts, and the shorter fills
    in any metric that it lacks.

    A name that stands for two things is refused: see `Results.rename`. That includes two revisions
    of a built-in method. Two methods are unpaired if their noise, or a built-in function that both
    use, differs in revision.

    Your own functions are compared on the sizes and keywords that both runs used, with a warning if
    there are none. One that traces differently under other library versions is judged by the draws
    that both runs made. It is refused if they disagree. If there are none, there is a warning.

    Args:
        *results: `Results`, sweeps' folders or `.npz` files.

    Returns:
        `Results` with the points of all.
    """
    records = all_merged(_sources(results, "merge"), "rename one of the two with Results.rename")
    if len(results) > 1 and (unequal := unequal_power_warning(records)):
        warn(unequal)
    return Results(records)


def pool_results(*results: Results | str | os.PathLike[str]) -> Results:
    """Pool the sweeps of several trainings, so that total intervals count the trainings too.

    The sweeps have the same methods and settings, on features that were trained with other seeds.
    Means are over all of them, and differences are paired within each. With three trainings the
    intervals are wide, as three values say little of their spread.

    If each training drew its own test split, the spread of the trainings includes some of the test
    samples' error a second time. The interval then errs on the wide side.

    Args:
        *results: `Results`, sweeps' folders or `.npz` files, one for each training. Or one alone,
            whose feature sets are the trainings.

    Returns:
        `Results` whose table has a column `trainings`. `select(replicate=0)` gives the first again.
    """
    return Results(pooled_trainings(_sources(results, "pool")))


def _sources(results: Sequence[Any], verb: str) -> list[tuple[str, Records]]:
    """The records of each, with what a message calls them."""
    if not results:
        raise InputError(f"There are no results to {verb}.")
    if wrong := [one for one in results if not isinstance(one, Results | str | os.PathLike)]:
        raise InputError(
            f"To {verb}, give Results or paths as separate arguments, not {describe(wrong[0])}."
        )
    return [
        (f"Result {number}", one._records)
        if isinstance(one, Results)
        else (str(one), files.load_records(Path(one)))
        for number, one in enumerate(results, start=1)
    ]
