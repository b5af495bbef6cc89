"""The unfolded precoder beside `min-error`: what it costs, and what it loses."""

import time

import jax
import pytest
from systems import draws

import taskcomm_jax as tc
from taskcomm_jax.numerics.compile import jit
from taskcomm_jax.schemes.named import fit_unfolded

LINK = tc.Link(power_dbm=-5.0)
DRAWS = 256


def second_run(call):
    """The result and the CPU seconds of a call that has nothing left to compile."""
    call()
    began = time.process_time()
    return call(), time.process_time() - began


def test_a_draw_costs_less_than_min_errors(report, data, stats):
    arguments = jax.random.key(0), data, stats, LINK, tc.channels.rician
    method, training = second_run(lambda: fit_unfolded(*arguments))
    report("Training unfolded for one point", f"{training:.1f} s of CPU")
    keys, channels = draws(LINK, DRAWS)

    def milliseconds(solver):
        program = jit(jax.vmap(lambda key, channel: solver(key, stats, LINK, channel).precoder))
        return 1e3 / DRAWS * second_run(lambda: jax.block_until_ready(program(keys, channels)))[1]

    solved, few = milliseconds(tc.precoders.min_error), milliseconds(method.precoder)
    figures = f"{few:.2f} against {solved:.2f} ms of CPU"
    report("A draw of unfolded against min-error, −5 dBm", figures, "less")
    assert few < solved


@pytest.mark.long
def test_its_accuracy_is_near_min_errors(report, data):
    methods, options = ["min-error", "unfolded"], {"equal_power": True, "progress": False}
    results = tc.sweep(data, LINK, methods, power_dbm=[-10, -5, 0, 15], draws=DRAWS, **options)
    gap = 100 * results.difference(*methods).difference.max()
    report("min-error's lead on unfolded, −10 to 15 dBm", f"{gap:.1f} points", "at most 2.5")
    assert gap < 2.5
