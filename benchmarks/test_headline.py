"""The headline table of compiled solvers: ours against their peers, and at larger sizes.

Both sides have one core and one BLAS thread. JAX also has any accelerator that it finds. Unless a
row says otherwise, there are three devices of 4 transmit antennas, and 8 receive antennas.
`test_cold_start.py` has the rows that include compiling.
"""

import json

import pytest
from launching import RACE, launch, needs_linux, raced

pytestmark = pytest.mark.launches


def ratio(seconds, first, second):
    """How many times as long the first takes as the second, as a number and as text."""
    times = seconds[first] / seconds[second]
    shown = f"{times:,.0f}" if times >= 100 else f"{times:.3g}"
    return (
        times,
        f"{shown}×  ({1e3 * seconds[first]:.3g} and {1e3 * seconds[second]:.3g} ms a draw)",
    )


def test_min_error_against_scipy(table_1, report):
    times, text = ratio(table_1["seconds"], "scipy", "min-error")
    report("SciPy's time for (P1) over min-error's", text, "at least 9×, aim 20×")
    assert times >= 9


def test_min_error_on_a_large_problem(synthetic, report):
    found = raced("large", synthetic((8,) * 12, 40))
    times, text = ratio(found["seconds"], "min-error", "mcr2")
    ours, theirs = (100 * found["accuracy"][method] for method in ("min-error", "mcr2"))
    name = "min-error's time over mcr2's: 12 devices, 40 classes, 32 receive antennas"
    report(name, text, "at most 2×, aim 0.5×")
    lead = f"{ours - theirs:+.1f} points  ({ours:.1f} and {theirs:.1f}%)"
    report("  its lead in accuracy, at −10 dBm", lead, "at least 3")
    assert times <= 2 and ours - theirs >= 3


def test_min_error_with_ten_times_the_classes(synthetic, report):
    files = (synthetic((8, 8, 8), classes, train=20 * classes) for classes in (100, 1000))
    times, text = ratio(raced("many_classes", *files)["seconds"], "many", "few")
    report("min-error's time with 1,000 classes over that with 100", text, "at most 20×")
    assert times <= 20


def check_mcr2(found, name, least, report):
    (times, text), quality = ratio(found["seconds"], "scipy", "mcr2"), found["quality"]["scipy"]
    report(name, text, f"at least {least}×, aim 60×")
    report("  its ΔR over SciPy's", f"{quality:.4f}", "at least 0.997")
    assert times >= least and quality >= 0.997


def test_mcr2_against_scipy(table_1, report):
    check_mcr2(table_1, "SciPy's time over mcr2's", 30, report)


def test_mcr2_on_unequal_devices(synthetic, report):
    found = raced("mcr2_alone", synthetic((4, 6, 8, 8), 10))
    check_mcr2(found, "The same on four unequal devices", 25, report)


def test_mcr2_against_optax(features_file, report):
    found = raced("against_optax", features_file)
    _, text = ratio(found["seconds"], "optax", "mcr2")
    report("The time of optax.lbfgs under vmap over mcr2's", text)
    report("  its ΔR over Optax's", f"{found['quality']:.4f}", "0.997 to 1.01")
    # The upper limit is on the peer, whose time says nothing if it stops far from an optimum.
    assert 0.997 <= found["quality"] <= 1.01


def test_a_step_of_algorithm_1(features_file, report):
    found = raced("bca_steps", features_file)
    times, text = ratio(found["seconds"], "numpy", "bca")
    report("NumPy's time over mcr2-bca's, for 100 steps each", text, "at least 15×")
    report("  its ΔR over NumPy's", f"{found['quality']:.4f}", "at least 0.99")
    assert times >= 15 and found["quality"] >= 0.99


def test_growth_to_64_receive_antennas(table_1, report):
    times, text = ratio(table_1["seconds"], "mcr2 at 64", "mcr2")
    quality = table_1["quality"]["scipy at 64"]
    report("mcr2's time with 64 receive antennas over that with 8", text, "at most 1.5×")
    report("  its ΔR over SciPy's", f"{quality:.4f}", "at least 0.99")
    assert times <= 1.5 and quality >= 0.99


def test_growth_to_64_transmit_antennas(features_file, report):
    found = raced("many_tx", features_file)
    times, text = ratio(found["seconds"], "64", "4")
    name = "mcr2's time with 64 transmit antennas a device over that with 4"
    report(name, text, "at most 5×, aim 2×")
    report("  its ΔR over SciPy's", f"{found['quality']:.4f}", "at least 0.99")
    assert times <= 5 and found["quality"] >= 0.99


@needs_linux
def test_memory_with_100_classes(synthetic, report):
    features = synthetic((8, 8, 8), 100)
    runs = (launch(RACE, ["memory", features, name], cores=1) for name in ("min-error", "mcr2"))
    ours, theirs = (json.loads(run.printed) or run.peak_bytes for run in runs)
    text = f"{ours / theirs:.2f}×  ({ours / 1e6:.0f} and {theirs / 1e6:.0f} MB)"
    report("min-error's peak memory over mcr2's, 100 classes", text, "at most 2×")
    assert ours <= 2 * theirs


def test_mcr2_against_the_papers_algorithm(table_1, report):
    times, text = ratio(table_1["seconds"], "algorithm 1", "mcr2")
    quality = table_1["quality"]["algorithm 1"]
    report("The time of the paper's Algorithm 1 in NumPy over mcr2's", text, "at least 250×")
    report("  its ΔR over Algorithm 1's", f"{quality:.4f}", "at least 0.998")
    assert times >= 250 and quality >= 0.998


def test_arithmetic_against_a_matrix_product(table_1, report):
    peak = 1e-9 / table_1["seconds"]["product"]
    report("GFLOP/s of a large matrix product", f"{peak:.0f}")
    for method, flops in table_1["flops"].items():
        rate, steps = 1e-9 * flops / table_1["seconds"][method], table_1["steps"][method]
        report(f"  of {method}", f"{rate:.1f}  ({rate / peak:.0%} of it, in {steps:.0f} steps)")
        assert rate < peak, "the count of operations is too high"
