"""Slow, obvious NumPy twins of the impairments, and a check in standard errors."""

import numpy as np
import plain

# Every impairment at once, each strong enough to matter on the links of the tests.
EVERYTHING = {
    "feedback_bits": 3, "bad_views": 0.1, "clip_db": 2.0, "rapp_smoothness": 2.0,
    "phase_noise_deg": 15.0, "phase_offset_deg": 60.0, "dropout": 0.2, "interference_db": 0.0,
    "adc_bits": 3,
}  # fmt: skip
# By bits, the step and the mean squared error of the best uniform quantiser for a standard normal
# input. Max's table of 1960 ends at 5 bits, and the other rows are its usual continuation.
MAX_TABLE = {
    1: (1.596, 0.3634), 2: (0.9957, 0.1188), 3: (0.5860, 0.03744), 4: (0.3352, 0.01154),
    5: (0.1881, 0.003490), 6: (0.1041, 0.001040), 7: (0.0569, 0.0003043), 8: (0.0308, 0.0000877),
}  # fmt: skip


def standard_errors(samples, expected=0.0):
    """How far the mean over the first axis is from what is expected, in its standard errors."""
    samples = plain.wide(samples)
    error = samples.std(0, ddof=1) / np.sqrt(len(samples))
    return abs(samples.mean(0) - expected) / np.maximum(error, 1e-30)


def assert_mean(samples, expected=0.0, most=4.0):
    found = standard_errors(samples, expected)
    assert np.max(found) < most, f"The mean is {np.max(found):.1f} standard errors off."


def outer(vectors):
    return vectors[..., :, None] * vectors[..., None, :].conj()


def nearest_level(values, step, bits):
    """Each real part, moved to the nearest level of a mid-rise quantiser."""
    if np.iscomplexobj(values):
        return nearest_level(values.real, step, bits) + 1j * nearest_level(values.imag, step, bits)
    levels = np.arange(2**bits) - (2**bits - 1) / 2
    return step * levels[abs((values / step)[..., None] - levels).argmin(-1)]


def fed_back(precoder, features, stats, link):
    """The precoder after `link.feedback_bits`, with its power measured on these features."""
    precoder, bits = plain.wide(precoder), int(link.feedback_bits)
    coarse, width = np.zeros_like(precoder), sum(stats.widths)
    for rows, columns in plain.blocks(stats, link):
        own = np.isin(np.arange(precoder.shape[1]) % width, np.arange(width)[columns])
        block = precoder[rows][:, own]
        if largest := max(abs(block.real).max(), abs(block.imag).max()):
            coarse[rows, own] = nearest_level(block, 2 * largest / 2**bits, bits)
            before, after = (plain.sent(features, one[rows], stats) for one in (precoder, coarse))
            coarse[rows] *= np.linalg.norm(before) / np.linalg.norm(after)
    return coarse


def tones(link):
    """The matrix from a sample's slots to its waveform in time, at the same mean power."""
    if not link.subcarriers:
        return np.eye(link.slots)
    times, frequencies = np.arange(4 * link.slots), np.arange(link.slots) - link.slots // 2
    return np.exp(2j * np.pi * np.outer(times, frequencies) / len(times)) / np.sqrt(link.slots)


def in_time(function, signals, link):
    """The slots, (samples, slots, antennas), that come nearest to the changed waveform."""
    return np.linalg.pinv(tones(link)) @ function(tones(link) @ signals)


def amplified(signals, link):
    shares = plain.watts(link.power_dbm) / np.array(link.tx)
    peaks = np.repeat(np.sqrt(shares * 10 ** (link.clip_db / 10)), link.tx)

    def limited(x):
        if (p := link.rapp_smoothness) is None:
            return np.where(abs(x) > peaks, peaks * x / abs(x), x)
        return x / (1 + (abs(x) / peaks) ** (2 * p)) ** (1 / (2 * p))

    return in_time(limited, plain.wide(signals), link)


def digitised(received, link):
    by_slot, bits = plain.wide(received).reshape(-1, link.slots, link.rx), int(link.adc_bits)
    deviations = np.sqrt((abs(by_slot) ** 2).mean((0, 1)) / (1 if link.real else 2))
    steps = MAX_TABLE[bits][0] * deviations
    return in_time(lambda y: nearest_level(y, steps, bits), by_slot, link).reshape(received.shape)
