"""The cost of many subcarriers: linear in time, bounded in memory, and little of it channels."""

import csv
import functools

import jax
import numpy as np
import pytest
from launching import COMMAND, launch, needs_linux
from timing import timed

import taskcomm_jax as tc
from taskcomm_jax.runtime.hardware import replicate, scatter
from taskcomm_jax.simulation.channel_programs import draw_channels
from taskcomm_jax.simulation.keys import seed_word


def band(slots):
    """Table I at −5 dBm over the whole band, so that the task is equally hard at every width."""
    return tc.Link(slots=slots, power_dbm=-5 - 10 * np.log10(slots))


@pytest.mark.parametrize("method", ["mcr2", "min-error", "lmmse", "iwf"])
def test_sixteen_times_the_subcarriers(data, method, report):
    def design(link):
        keys = jax.random.split(jax.random.key(0), 32)
        channels = np.asarray(jax.vmap(lambda k: tc.channels.rician(k, link, per_slot=True))(keys))
        return timed(lambda: tc.design(data, link, channels, method, progress=False), len(keys))

    few, many = design(band(8)), design(band(128))
    growth, times = many.seconds / few.seconds, f"{1e3 * few.seconds:.3g} to {many}"
    report(f"{method}, 128 subcarriers against 8", f"{growth:.1f}×  ({times})", "at most 20×")
    assert not many.result.failed.any()
    assert growth <= 20


@needs_linux
@pytest.mark.launches
def test_a_sweep_of_1024_subcarriers(features_file, tmp_path, report):
    words = ["sweep", features_file, "--methods=mcr2,min-error", "--channel=cdl-c", "--slots=1024"]
    words += ["--power-dbm=-35", "--draws=96", f"--out={tmp_path / 'out'}"]
    peak = launch(COMMAND, words, tmp_path / "programs", cores=2).peak_bytes
    report("Peak memory, 1,024 subcarriers on two cores", f"{peak / 1e9:.2f} GB", "under 2 GB")
    with (tmp_path / "out" / "results.csv").open(encoding="utf-8-sig") as file:
        assert [row["failed"] for row in csv.DictReader(file)] == ["0", "0"]
    assert peak < 2e9


@pytest.mark.parametrize(("slots", "draws"), [(12, 512), (128, 128)])
def test_the_share_of_a_point_that_draws_channels(data, slots, draws, report):
    link = band(slots)
    indices = scatter(np.arange(draws, dtype=np.uint32))
    for model in (tc.channels.tdl, tc.channels.cdl):
        model = functools.partial(model, profile="C")
        shared = replicate((seed_word(0), link, jax.tree_util.Partial(model)))
        drawing = timed(functools.partial(draw_channels, shared, indices), draws)
        options = {"channel": model, "draws": draws, "progress": False}
        point = timed(functools.partial(tc.sweep, data, link, "mcr2", **options), draws, repeats=2)
        share = drawing.seconds / point.seconds
        name = f"{model.func.__name__}-c's share of an mcr2 point, {slots} subcarriers"
        report(name, f"{share:.1%}  (of {1e3 * point.seconds:.3g} ms)", "under 20%")
        assert share < 0.2
