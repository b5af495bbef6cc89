"""The races of the headline table. `test_headline.py` runs each in a process that has one core.

Every race takes feature files and returns plain numbers. Times are seconds a draw, with nothing
left to compile. Runners take turns, since a shared host drifts in speed, and each keeps its best.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import plain
from peer import optax_solver, scipy_solver
from systems import draws
from threadpoolctl import threadpool_limits

import taskcomm_jax as tc
from taskcomm_jax.precoders.machinery.error_kernel import factor_count

TURNS = 4
DRAWS, SCIPY_DRAWS, BCA_DRAWS, NUMPY_DRAWS, LARGE_DRAWS = 2048, 128, 512, 32, 16
MANY_TX_DRAWS, MANY_CLASSES_DRAWS = 512, 16
BCA_STEPS, PRODUCT_SIZE = 100, 2048
# Under `vmap` a batch waits for its slowest draw, so a small one is the fastest on a CPU.
OPTAX_BATCH = 8


def flops_a_step(method, stats, link):
    """The arithmetic that one draw's step needs, with none for padding or idle lanes."""
    classes, symbols, dim = len(stats.priors), sum(stats.widths), sum(stats.dims)
    if method == "mcr2":
        # It inverts 1 + J Hermitian matrices, at 4n³ each. The products around that add a fifth.
        return 1.2 * (1 + classes) * 4 * symbols**3
    # Forth and back: the gain, K = Gᵀ(I + GGᵀ)⁻¹G, each class's rows under K, and each pair's.
    size, rows = min(2 * link.slots * link.rx, dim), factor_count(classes, dim) + 1
    shared = 8 * dim * size * (dim + size) + 2 * size**3 + 4 * classes * rows * dim**2
    return shared + classes * (1 + classes // 2) * rows**2 * (4 * dim + 10 * rows)


class Track:
    """One set of features on one link, and the runners that have entered."""

    def __init__(self, path, tx=4, **settings):
        self.data = data = tc.load_features(path)
        self.link = tc.Link(tx=(tx,) * len(data.dims), **settings)
        self.stats = jax.device_get(tc.fit_stats(data.train_features, data.train_labels, data.dims))

    def channels(self, count):
        return np.asarray(draws(self.link, DRAWS)[1][:count])

    def ours(self, method, count, **limits):
        problem = self.data, self.link, self.channels(count), method
        return lambda: tc.design(*problem, progress=False, **limits), count

    def scipy(self, count=SCIPY_DRAWS):
        solve, channels = scipy_solver(self.stats, self.link), plain.wide(self.channels(count))

        def run():
            rng = np.random.default_rng(0)
            return [solve(rng, channel) for channel in channels]

        return run, count

    def optax(self, count=SCIPY_DRAWS):
        solve, keys = optax_solver(self.stats, self.link), draws(self.link, count)[0]
        channels, starts = self.channels(count), range(0, count, OPTAX_BATCH)
        batches = [(keys[i : i + OPTAX_BATCH], channels[i : i + OPTAX_BATCH]) for i in starts]
        return lambda: np.concatenate([solve(*batch) for batch in batches]), count

    def algorithm_1(self, *limits):
        keys, channels = draws(self.link, NUMPY_DRAWS)
        starts = jax.vmap(tc.precoders.random, (0, None, None, 0))(
            keys, self.stats, self.link, channels
        )
        pairs = list(zip(np.asarray(starts.precoder), self.channels(NUMPY_DRAWS), strict=True))

        def run():
            return [plain.algorithm_1(v, self.stats, self.link, h, *limits)[0] for v, h in pairs]

        return run, NUMPY_DRAWS

    def quality(self, design, theirs):
        """Our mean ΔR over theirs, on the draws that both solved, and both scored in NumPy."""
        channels, means = self.channels(len(theirs)), []
        for precoders in (design.precoder[: len(theirs)], theirs):
            pairs = zip(precoders, channels, strict=True)
            means.append(np.mean([plain.delta_r(v, self.stats, self.link, h) for v, h in pairs]))
        return float(means[0] / means[1])


def race(runners, turns=TURNS):
    """The best seconds an item of each (call, items), and what each call returned."""
    seconds, results = dict.fromkeys(runners, np.inf), {}
    with threadpool_limits(1):
        for _ in range(turns):
            for name, (call, count) in runners.items():
                began = time.perf_counter()
                results[name] = call()
                seconds[name] = min(seconds[name], (time.perf_counter() - began) / count)
    assert not any(np.any(getattr(result, "failed", False)) for result in results.values())
    return seconds, results


def table_1(path):
    """Both of our solvers against SciPy and Algorithm 1, with 8 and 64 receive antennas."""
    usual, tall = Track(path), Track(path, rx=64)
    square, product = (
        jnp.ones((PRODUCT_SIZE,) * 2),
        jax.jit(lambda x: jnp.matmul(x, x, precision="highest")),
    )
    seconds, found = race(
        {
            "scipy": usual.scipy(),
            "mcr2": usual.ours("mcr2", DRAWS),
            "min-error": usual.ours("min-error", DRAWS // 2),
            "mcr2 at 64": tall.ours("mcr2", DRAWS),
            "product": (lambda: product(square).block_until_ready(), 2 * PRODUCT_SIZE**3),
        }
    )
    slow, theirs = race(
        {"algorithm 1": usual.algorithm_1(), "scipy at 64": tall.scipy(NUMPY_DRAWS)}, turns=1
    )
    steps = {name: float(found[name].steps.mean()) for name in ("mcr2", "min-error")}
    return {
        "seconds": seconds | slow,
        "steps": steps,
        "flops": {
            n: count * flops_a_step(n, usual.stats, usual.link) for n, count in steps.items()
        },
        "quality": {
            "scipy": usual.quality(found["mcr2"], found["scipy"]),
            "algorithm 1": usual.quality(found["mcr2"], theirs["algorithm 1"]),
            "scipy at 64": tall.quality(found["mcr2 at 64"], theirs["scipy at 64"]),
        },
    }


def mcr2_alone(path):
    track = Track(path)
    seconds, found = race({"scipy": track.scipy(), "mcr2": track.ours("mcr2", DRAWS)})
    return {"seconds": seconds, "quality": {"scipy": track.quality(found["mcr2"], found["scipy"])}}


def against_optax(path):
    track = Track(path)
    seconds, found = race({"optax": track.optax(), "mcr2": track.ours("mcr2", DRAWS)})
    return {"seconds": seconds, "quality": track.quality(found["mcr2"], found["optax"])}


def many_tx(path):
    """`mcr2` with 4 and with 64 transmit antennas a device, while the server keeps its 8."""
    few, many = Track(path), Track(path, tx=64)
    runners = {"4": few.ours("mcr2", MANY_TX_DRAWS), "64": many.ours("mcr2", MANY_TX_DRAWS)}
    seconds, found = race(runners)
    _, theirs = race({"scipy": many.scipy(NUMPY_DRAWS)}, turns=1)
    return {"seconds": seconds, "quality": many.quality(found["64"], theirs["scipy"])}


def many_classes(few, many):
    """`min-error` on two feature files that differ in their number of classes."""
    tracks = {"few": Track(few), "many": Track(many)}
    runners = {name: one.ours("min-error", MANY_CLASSES_DRAWS) for name, one in tracks.items()}
    return {"seconds": race(runners, turns=3)[0]}


def bca_steps(path):
    """The same number of steps of Algorithm 1, in JAX and in NumPy."""
    track = Track(path)
    ours = track.ours("mcr2-bca", BCA_DRAWS, max_steps=BCA_STEPS, rtol=0)
    seconds, found = race({"numpy": track.algorithm_1(BCA_STEPS, 0), "bca": ours}, turns=3)
    return {"seconds": seconds, "quality": track.quality(found["bca"], found["numpy"])}


def large(path):
    """What each of our methods costs and scores with 32 receive antennas, at −10 dBm."""
    track, methods = Track(path, rx=32, power_dbm=-10), ["min-error", "mcr2"]
    seconds, _ = race({method: track.ours(method, LARGE_DRAWS) for method in methods})
    options = {"channel": track.channels(LARGE_DRAWS), "block": 8, "equal_power": True}
    table = tc.sweep(track.data, track.link, methods, progress=False, **options).table()
    return {"seconds": seconds, "accuracy": dict(zip(table.method, table.accuracy, strict=True))}


def memory(path, method):
    """A sweep. Returns the accelerator's peak in bytes; on a CPU the process's peak counts."""
    results = tc.sweep(tc.load_features(path), tc.Link(), method, draws=256, progress=False)
    assert not results.table().failed.any()
    return (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
