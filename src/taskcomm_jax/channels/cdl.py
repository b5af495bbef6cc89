"""The clustered delay lines of 3GPP TR 38.901.

Angles and phases are in turns. Arrays over rays end in (ray, path), where a path is one cluster of
one device, so that the last axis fills a CPU's vectors.
"""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int32, PRNGKeyArray

from taskcomm_jax.channels.ageing import has_moved
from taskcomm_jax.channels.profiles import RAY_OFFSETS, Profile, profile_named
from taskcomm_jax.channels.shared import (
    amplitudes,
    antenna_indices,
    for_each_device,
    is_traced,
    owners,
)
from taskcomm_jax.channels.subcarriers import check_band, on_subcarriers
from taskcomm_jax.errors import InputError
from taskcomm_jax.numerics.gaussian import angles
from taskcomm_jax.numerics.phasors import cos_sin, phasor
from taskcomm_jax.numerics.shapes import check_key
from taskcomm_jax.runtime.declarations import declare
from taskcomm_jax.system.link import REFERENCE_DISTANCE_M, Link, check_link
from taskcomm_jax.system.noise import threefry

_RAYS = len(RAY_OFFSETS)


@declare(revision=1, subcarriers=True, axis_names={"scale": "channel_scale"})
def cdl(
    key: PRNGKeyArray,
    link: Link,
    profile: str = "A",
    delay_spread_s: float = 100e-9,
    subcarrier_spacing_hz: float = 30e3,
    *,
    scale: str = "unit-norm",
    rx_rows: int = 1,
    tx_rows: int = 1,
    bearing_deg: float | Sequence[float] | str = "random",
    distance_m: float | Sequence[float] = REFERENCE_DISTANCE_M,
    moved_wavelengths: float = 0.0,
) -> Complex[Array, "slots rx tx"]:
    """CDL-A to CDL-E of TR 38.901, section 7.7.1, as an uplink, independently for each device.

    A cluster is 20 rays at the standard's offsets, with random phases and their four angles coupled
    at random. The server has the tables' angles of departure, and a device those of arrival.
    Antennas are isotropic, of one polarisation, and half a wavelength apart on an upright panel
    that faces azimuth 0. Slot t is the subcarrier t spacings above the first.

    After a move of x wavelengths, a ray at the zenith angle θ keeps the mean correlation J₀(2πx·sin
    θ).

    Its correlations differ from those of Sionna 2.2.0 by at most 0.010 across subcarriers, 0.017
    across antennas, and 0.013 after a move of 0.3 wavelengths. That was measured as for `tdl`, at
    bearing 0, with a 2 × 2 panel at the server and level headings.

    Args:
        key: a `jax.random.key`, which decides the draw.
        link: gives the antennas, and the number of subcarriers as its `slots`.
        profile: "A", "B" or "C", or with a line of sight "D" or "E".
        delay_spread_s: the root mean square of the delays, in seconds, at most 1 ms.
        subcarrier_spacing_hz: Δf, in hertz.
        scale: "unit-norm" makes E‖H_k‖²_F = 1, as in the paper's results. "unit-entries" gives each
            entry a mean power of 1, so that more antennas collect more power.
        rx_rows: the rows of the server's panel. One row is a linear array. Antennas are numbered up
            each column in turn.
        tx_rows: the same for each device's panel.
        bearing_deg: how far a device, with its clusters, is turned about the server, in degrees:
            one angle, or one a device. At 0 all is as in the tables. "random" gives each device a
            uniform bearing in each draw, and also turns it to face any way.
        distance_m: in metres: one distance, or one for each device. The gain is relative to 240 m,
            whose path loss the default noise already holds, and falls by 36.7 dB a decade.
        moved_wavelengths: how far each device has gone, on a level and uniform heading. Each ray
            turns by its own Doppler shift.

    Returns:
        H, as complex amplitude gains with the devices side by side, (slots, rx, Σtx).

    Example:
        >>> import jax
        >>> import taskcomm_jax as tc
        >>> link = tc.Link(tx=(2, 4), rx=8, slots=12)
        >>> draw = jax.jit(lambda key: tc.channels.cdl(key, link, "C", 300e-9, rx_rows=2))
        >>> draw(jax.random.key(0)).shape
        (12, 8, 6)
    """
    check_key(key)
    check_link(link)
    check_band(link, delay_spread_s, subcarrier_spacing_hz)
    _check_rows("rx_rows", rx_rows, (link.rx,))
    _check_rows("tx_rows", tx_rows, link.tx)
    table, devices = profile_named(profile), len(link.tx)
    clusters, levels = len(table.delays), amplitudes(link, scale, distance_m)

    order_key, phase_key, device_key = jax.random.split(key, 3)
    # A device has a bearing from the server, a direction that it faces, and one that it moves in.
    device_angles = angles(device_key, (3, 1, devices)) / (2 * np.pi)
    bearing, facing, heading = jnp.repeat(device_angles, clusters, axis=2)
    if not (isinstance(bearing_deg, str) and bearing_deg == "random"):
        bearing, facing = jnp.repeat(_bearings(bearing_deg, link), clusters)[None], 0 * facing

    server_azimuth, azimuth, server_zenith, zenith = _ray_angles(order_key, table, devices)
    phases = _random_bits(phase_key, azimuth.shape).astype(float) * 2.0**-32
    if has_moved(moved_wavelengths):
        phases += moved_wavelengths * cos_sin(zenith)[1] * cos_sin(azimuth - heading)[0]
    rx_steering = _steering(server_azimuth + bearing, server_zenith, link.rx, rx_rows, 0 * phases)
    tx_steering = _steering(azimuth + facing, zenith, max(link.tx), tx_rows, phases)
    tx_steering *= jnp.asarray(np.tile(_ray_amplitudes(table), devices), tx_steering.dtype)[None]

    paths = jnp.einsum("arp,brp->pab", rx_steering, tx_steering, precision="highest")
    paths = paths.reshape(devices, clusters, link.rx, -1).transpose(1, 2, 0, 3)
    paths = (
        paths[:, :, owners(link.tx), antenna_indices(link.tx)]
        * levels.astype(paths.dtype)[None, None]
    )
    return on_subcarriers(paths, table.delays, link.slots, delay_spread_s, subcarrier_spacing_hz)


def _check_rows(name: str, rows: Any, antennas: Sequence[int]) -> None:
    if not isinstance(rows, Integral) or int(rows) < 1 or any(n % int(rows) for n in antennas):
        raise InputError(
            f"{name} must be a whole number that divides the array's antennas "
            f"({', '.join(map(str, antennas))}), not {rows!r}."
        )


def _bearings(bearing_deg: Any, link: Link) -> Float[Array, " devices"]:
    if isinstance(bearing_deg, str) or not (
        is_traced(bearing_deg) or np.isfinite(bearing_deg).all()
    ):
        raise InputError(f'bearing_deg must be finite numbers or "random", not {bearing_deg!r}.')
    return for_each_device("bearing_deg", bearing_deg, link) / 360


def _random_bits(key: PRNGKeyArray, shape: tuple[int, ...]) -> Int32[Array, "..."]:
    """Uniform 32-bit integers, from the unrolled Threefry of `system.noise`, which vectorises."""
    counters = jnp.arange(np.prod(shape), dtype=jnp.uint32).reshape(shape)
    return threefry(jax.random.bits(key, (2,), jnp.uint32), counters)[0].astype(jnp.int32)


def _ray_angles(key: PRNGKeyArray, table: Profile, devices: int) -> Float[Array, "4 ray path"]:
    """Each ray's azimuth at the server and at the device, then its zenith at each, in turns.

    Each of the four angles takes the standard's offsets in a random order of its own.
    """
    # The ranks of random keys are a random permutation. A key's low five bits hold the number of
    # its ray, so that no two keys are equal.
    sort_keys = _random_bits(key, (4, _RAYS, devices * len(table.delays))) << 5
    sort_keys |= jnp.arange(_RAYS, dtype=jnp.int32)[None, :, None]
    zeros = jnp.zeros(sort_keys.shape, jnp.int32)
    ranks = jax.lax.fori_loop(
        0, _RAYS, lambda ray, n: n + (sort_keys > sort_keys[:, ray, None]), zeros
    )
    offsets = sum((ranks == rank) * float(offset) for rank, offset in enumerate(RAY_OFFSETS))
    # A line of sight, which is the first cluster, has no angular spread.
    spreads_deg = np.outer(table.spreads_deg, np.arange(len(table.delays)) >= table.line_of_sight)
    centres, spreads = (
        jnp.asarray(np.tile(x, devices) / 360, float) for x in (table.angles_deg, spreads_deg)
    )
    return centres[:, None] + spreads[:, None] * offsets


def _ray_amplitudes(table: Profile) -> np.ndarray:
    """A cluster's rays share its power equally, but a line of sight is one ray."""
    shares = np.full((_RAYS, len(table.powers)), 1 / _RAYS)
    if table.line_of_sight:
        shares[:, 0] = np.arange(_RAYS) == 0
    return np.sqrt(shares * table.powers)


def _steering(
    azimuth: Array, zenith: Array, antennas: int, rows: int, phases: Array
) -> Complex[Array, "antenna ray path"]:
    """Each ray's phasor at each antenna of a panel, where it has `phases` at the first."""
    column, row = divmod(np.arange(antennas), rows)
    weights = jnp.asarray(np.stack([np.ones(antennas), column / 2, row / 2]), float)
    cos_zenith, sin_zenith = cos_sin(zenith)
    part = np.arange(3)[:, None, None]
    parts = jnp.where(
        part == 0, phases, jnp.where(part == 1, sin_zenith * cos_sin(azimuth)[1], cos_zenith)
    )
    # The phase is phases + (column·sin(zenith)·sin(azimuth) + row·cos(zenith))/2. It is written as
    # a matrix product, because XLA would otherwise work out the angles again for every antenna.
    return phasor(jnp.einsum("ia,irp->arp", weights, parts, precision="highest"))
