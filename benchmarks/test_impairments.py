"""What impairments cost a sweep, in time, memory and compiling."""

import pytest
from launching import COMMAND, launch, needs_linux, sweep_words
from manual.impairments import CHEAP, ROBUST
from sweep_cases import compilations
from systems import mixture_data
from timing import timed

import taskcomm_jax as tc

DRAWS = 4096


def point(data, link, method="min-error", draws=DRAWS, **options):
    options |= {"draws": draws, "equal_power": True, "progress": False}
    return timed(lambda: tc.sweep(data, link, method, **options), draws)


def test_a_point_on_cheap_radios(data, report):
    ideal = point(data, tc.Link())
    others = {
        "with four impairments": point(data, tc.Link(**CHEAP)),
        "with those and both robust options": point(data, tc.Link(**CHEAP), **ROBUST),
    }
    for name, other in others.items():
        ratio = other.seconds / ideal.seconds
        report(f"A point of min-error {name}, over an ideal one", f"{ratio:.1f}×  ({other})", "3×")
    assert max(other.seconds for other in others.values()) <= 3 * ideal.seconds


def test_impairments_that_are_off(data, report):
    off = {"clip_db": "off", "adc_bits": "off", "bad_views": 0, "phase_offset_deg": 0}
    # They take turns, since a shared host's speed drifts from one minute to the next.
    turns = [(point(data, tc.Link()), point(data, tc.Link(), **off, **ROBUST)) for _ in range(2)]
    ideal, named = (min(one.seconds for one in side) for side in zip(*turns, strict=True))
    report("  with the four set to off, and both options", f"{named / ideal:.2f}×", "at most 1.1×")
    assert named <= 1.1 * ideal


def test_the_robust_receiver_is_linear_in_the_devices(report):
    """The features' total size is held, so that the plain receiver's own work does not grow."""
    seconds = {}
    for devices in (3, 12):
        data = mixture_data((24 // devices,) * devices, 10)
        link = tc.Link(tx=(12 // devices,) * devices, bad_views=0.03)
        seconds[devices] = point(data, link, "none", 1024, robust_receiver=True).seconds
    growth = seconds[12] / seconds[3]
    report("The robust receiver, 12 devices against 3", f"{growth:.1f}×", "at most 4×")
    assert growth <= 4


@needs_linux
@pytest.mark.launches
def test_ten_times_the_draws_on_cheap_radios(features_file, tmp_path, report):
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in CHEAP.items()]
    flags += ["--methods=min-error", "--robust-precoding", "--robust-receiver"]

    def peak(draws):
        words = [*sweep_words(features_file, draws), *flags]
        return launch(COMMAND, words, tmp_path / "programs").peak_bytes

    # Compiling sets the first peak, and would hide any growth.
    _, few, many = (peak(draws) for draws in (DRAWS, DRAWS, 10 * DRAWS))
    growth = f"{many / few:.2f}×  ({few / 1e6:.0f} to {many / 1e6:.0f} MB)"
    report("Peak memory on cheap radios, ten times the draws", growth, "at most 1.2×")
    assert many <= 1.2 * few


def test_other_values_compile_nothing(data, report):
    def sweep(**impairments):
        tc.sweep(data, tc.Link(**impairments), "min-error", draws=64, progress=False, **ROBUST)

    sweep(**CHEAP)
    with compilations() as added:
        sweep(phase_offset_deg=45, clip_db=2, adc_bits=6, bad_views=0.2)
    report("Programs compiled for other values of the four impairments", str(len(added)), "0")
    assert not added
