"""A whole sweep point, its gain from a second core, and Python against the command."""

import os

import pytest
from launching import COMMAND, launch, needs_linux, sweep_words
from sweep_cases import twin_of
from timing import timed

import taskcomm_jax as tc
from taskcomm_jax.simulation.metrics import METRICS

DRAWS = 8192
# Prints the best seconds a draw of a compiled sweep.
FROM_PYTHON = """
import time
import taskcomm_jax as tc
{setup}
data = tc.load_features(sys.argv[1])
times = []
for draws in [1, {draws}, {draws}, {draws}]:
    began = time.perf_counter()
    tc.sweep(data, tc.Link(), "mcr2", draws=draws, progress=False)
    times.append((time.perf_counter() - began) / draws)
print(min(times))
"""


def test_a_whole_point(data, numpy_seconds, report):
    point = timed(lambda: tc.sweep(data, tc.Link(), "mcr2", draws=DRAWS, progress=False), DRAWS)
    report("A whole mcr2 sweep point, against NumPy's solve", point.against(numpy_seconds), "150×")
    assert numpy_seconds / point.seconds >= 150


def test_what_a_scheme_and_extra_metrics_cost(data, report):
    def point(method, **options):
        options |= {"draws": 2048, "equal_power": True, "progress": False}
        return timed(lambda: tc.sweep(data, tc.Link(), method, **options), options["draws"])

    fused = point("mcr2")
    others = {
        "mcr2 written as a Scheme": point(twin_of(tc.precoders.mcr2)),
        "mcr2 with all six extra metrics": point("mcr2", metrics=list(METRICS)),
    }
    for name, other in others.items():
        report(f"{name}, over a plain point", f"{other.seconds / fused.seconds:.1f}×  ({other})")
        accuracies = (one.result.table().accuracy[0] for one in (other, fused))
        assert next(accuracies) == pytest.approx(next(accuracies), abs=0.005)


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("programs")


@pytest.fixture(scope="module")
def from_python(features_file, cache):
    backend = launch("import jax; print(jax.default_backend())", []).printed.strip()
    if len(os.sched_getaffinity(0)) < 2 or backend != "cpu":
        pytest.skip("needs two cores, and no accelerator")

    def seconds_a_draw(cores, setup="tc.use_all_cores()"):
        program = FROM_PYTHON.format(setup=setup, draws=DRAWS)
        return float(launch(program, [features_file], cache, cores).printed)

    return seconds_a_draw


@pytest.fixture(scope="module")
def on_two_cores(from_python):
    return from_python(2)


@needs_linux
@pytest.mark.launches
def test_two_cores_against_one(from_python, report):
    # They take turns, since a shared host's speed drifts from one minute to the next.
    turns = [(from_python(1), from_python(2)) for _ in range(3)]
    gain = min(one for one, _ in turns) / min(two for _, two in turns)
    report("A sweep point, two cores against one", f"{gain:.2f}×", "1.7×")
    assert gain >= 1.7


@needs_linux
@pytest.mark.launches
def test_python_against_the_command(features_file, cache, from_python, on_two_cores, report):
    def command(draws):
        runs = (launch(COMMAND, sweep_words(features_file, draws), cache, 2) for _ in range(3))
        return min(run.seconds for run in runs)

    a_draw = (command(512 + 2 * DRAWS) - command(512)) / (2 * DRAWS)
    share, untuned = on_two_cores / a_draw, from_python(2, setup="") / a_draw
    report("tc.sweep's time over the command's", f"{share:.2f}×", "1×, within 0.15")
    report("  without tc.use_all_cores()", f"{untuned:.2f}×")
    assert share <= 1.15
