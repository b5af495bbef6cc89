"""A sweep's memory is flat in its draws, test samples and shapes, and its time is linear."""

import pytest
from launching import COMMAND, launch, needs_linux, sweep_words
from manual.memory import with_more_tests
from systems import mixture_data
from timing import timed

import taskcomm_jax as tc

DRAWS, SHAPES = 4096, 200
# Prints the number of points in which every draw was solved.
MANY_SHAPES = """
import itertools
import taskcomm_jax as tc
shapes = list(itertools.product(range(1, 7), repeat=3))[: int(sys.argv[2])]
data = tc.load_features(sys.argv[1])
table = tc.sweep(data, tc.Link(), "mcr2", vary={"tx": shapes}, draws=8, progress=False).table()
print(((table.draws == 8) & (table.failed == 0)).sum())
"""


@pytest.fixture
def peak(tmp_path):
    """The peak of a sweep. A benchmark's first compiles, and its later ones read the cache."""
    cache = tmp_path / "programs"
    return lambda features, draws: launch(COMMAND, sweep_words(features, draws), cache).peak_bytes


@needs_linux
@pytest.mark.launches
def test_ten_times_the_draws(features_file, peak, report):
    # Compiling sets the first peak, and would hide any growth.
    cold, few, many = (peak(features_file, draws) for draws in (DRAWS, DRAWS, 10 * DRAWS))
    report("Peak memory of a sweep that compiles", f"{cold / 1e6:.0f} MB", "under 1,500 MB")
    growth = f"{many / few:.2f}×  ({few / 1e6:.0f} to {many / 1e6:.0f} MB)"
    report(f"Peak memory, {10 * DRAWS:,} draws against {DRAWS:,}", growth, "at most 1.2×")
    assert many <= 1.2 * few
    assert max(cold, many) < 1.5e9


@needs_linux
@pytest.mark.launches
def test_ten_times_the_draws_with_large_confusion_matrices(tmp_path, report):
    tc.save_features(tmp_path / "z.npz", mixture_data((4, 4), 100))

    def peak(draws):
        words = [*sweep_words(tmp_path / "z.npz", draws), "--methods=none"]
        return launch(COMMAND, words, tmp_path / "programs").peak_bytes

    # A matrix for each draw would add 1.5 GB.
    _, few, many = (peak(draws) for draws in (DRAWS, DRAWS, 10 * DRAWS))
    growth = f"{many / few:.2f}×  ({few / 1e6:.0f} to {many / 1e6:.0f} MB)"
    report("  with the confusion matrix of 100 classes", growth, "at most 1.2×")
    assert many <= 1.2 * few


@needs_linux
@pytest.mark.long
@pytest.mark.launches
def test_a_sweep_of_many_shapes(features_file, tmp_path, report):
    run = launch(MANY_SHAPES, [features_file, str(SHAPES)], cache=tmp_path, cores=1)
    name = f"Peak memory of mcr2 on {SHAPES} combinations of the devices' transmit antennas"
    report(name, f"{run.peak_bytes / 1e9:.2f} GB  ({run.seconds:.0f} s)", "under 2 GB")
    assert int(run.printed) == SHAPES
    assert run.peak_bytes < 2e9


@needs_linux
@pytest.mark.launches
def test_a_hundred_times_the_test_samples(data, peak, tmp_path, report):
    tc.save_features(tmp_path / "long.npz", with_more_tests(data, 100))
    used, samples = peak(tmp_path / "long.npz", 1), 100 * len(data.test_labels)
    report(f"  with {samples:,} test samples, compiling", f"{used / 1e6:.0f} MB", "under 1,500 MB")
    assert used < 1.5e9


@pytest.mark.parametrize("method", ["mcr2", "random"])
def test_ten_times_the_test_samples(data, method, report):
    def seconds(data):
        return timed(lambda: tc.sweep(data, tc.Link(), method, draws=1024, progress=False)).seconds

    growth = seconds(with_more_tests(data, 10)) / seconds(data)
    report(f"Time of {method} for ten times the test samples", f"{growth:.1f}×", "at most 10×")
    assert growth <= 10
