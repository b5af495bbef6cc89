"""What a sweep says of its size before it has allocated anything: a refusal, or its duration."""

import numpy as np
import pytest
from sweep_cases import DATA, LINK, diagonal, small_sweep
from systems import mixture_data

import taskcomm_jax as tc
from taskcomm_jax.errors import InputError
from taskcomm_jax.simulation import blocks, channel_source, prepared_features
from taskcomm_jax.study import forecast, sweeps


class Started(Exception):
    """Raised in place of the first piece of real work."""


@pytest.fixture
def no_work(monkeypatch):
    def start(*_, **__):
        raise Started

    monkeypatch.setattr(prepared_features, "fit_stats", start)
    monkeypatch.setattr(channel_source.Tracer, "trace", start)


@pytest.fixture
def said(no_work, capsys):
    def before_starting(*arguments, **options):
        with pytest.raises(Started):
            tc.sweep(*arguments, **options)
        return capsys.readouterr().err

    return before_starting


def test_too_many_antennas_are_refused_before_any_work(no_work):
    huge = LINK.replace(tx=(4000, 8000))
    for call in (
        lambda: small_sweep(link=huge),
        lambda: small_sweep(vary={"tx": [2, 6000]}),
        lambda: tc.adapt(DATA, huge, progress=False),
    ):
        with pytest.raises(InputError, match="`tx` adds up to 12,000 antennas, past the limit"):
            call()
    with pytest.raises(InputError, match="`rx` is 9,000 antennas"):
        small_sweep(rx=[4, 9000])


def test_statistics_beyond_the_memory_are_refused_before_any_work(no_work, monkeypatch):
    monkeypatch.setattr(blocks, "host_memory", lambda: 4e9)
    data = mixture_data((2000, 2000), 8, train=100, test=50)
    for call in (
        lambda: small_sweep(data=data),
        lambda: tc.design(data, LINK, np.ones((1, 4, 4))),
    ):
        with pytest.raises(
            InputError, match=r"8 classes of 4,000 features need about 5 GB .* has 4"
        ):
            call()


def test_a_block_beyond_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr(blocks, "host_memory", lambda: 16e9)
    with pytest.raises(InputError, match=r"Blocks of 65,536 draws need about .* Lower `block`"):
        small_sweep(link=LINK.replace(slots=4096), block=2**16)


def test_a_long_sweep_names_its_cause_before_any_work(said):
    many = mixture_data((4, 4), 400, train=2000, test=400)
    text = said(many, LINK, ["mcr2", "min-error", diagonal], draws=100_000)
    assert "hours, mostly solving 'min-error' in 100,000 draws, with 400 classes." in text
    assert "leaves out the work of 'diagonal'" in text
    text = said(DATA, LINK, "mcr2", vary={"tx": range(1, 31)}, draws=8)
    assert "minutes, mostly compiling 1 method for 30 shapes" in text
    assert "mostly scoring in 100,000,000 draws" in said(DATA, LINK, "none", draws=10**8)


def test_a_short_or_quiet_sweep_says_nothing(said):
    assert not said(DATA, LINK, ["mcr2", "min-error"], rx=range(1, 65))
    assert not said(DATA, LINK, "none", draws=10**8, progress=False)


def test_draws_that_a_folder_holds_take_no_time(tmp_path, monkeypatch):
    lines = []
    monkeypatch.setattr(forecast, "_LONG_S", 1)
    monkeypatch.setattr(sweeps, "announce", lines.append)
    for _ in range(2):
        small_sweep(out=tmp_path, progress=True)
    assert "will take" in lines[0] and lines[1] is None
