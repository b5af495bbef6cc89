"""Remakes the tables of docs/impairments.md: `python benchmarks/cheap_radios.py OUT [DATA SET...]`.

Outside data is looked for under TASKCOMM_DATA. What OUT already holds is not computed again.
"""

import argparse
import math
from pathlib import Path

from comparison import DATA, VIEWS, kept

import taskcomm_jax as tc
from taskcomm_jax.learning import train_encoders

# The wearables' test set is of other people, and no method reaches 90% on it.
TARGETS = {"modelnet10": 0.9, "digits": 0.9, "handwritten": 0.9, "wearables": 0.8}
POWERS_DBM, DRAWS = range(-10, 15, 2), 256
CHEAP = {"phase_offset_deg": 180, "clip_db": 6, "adc_bits": 4, "bad_views": 0.03}
RADIOS = {
    "Ideal": {},
    "2-bit feedback": {"feedback_bits": 2},
    "10% bad views": {"bad_views": 0.1},
    "Clipping at 3 dB": {"clip_db": 3},
    "Phase noise of 20°": {"phase_noise_deg": 20},
    "Free-running oscillators": {"phase_offset_deg": 180},
    "10% dropout": {"dropout": 0.1},
    "Interference at 3 dB": {"interference_db": 3},
    "2-bit ADC": {"adc_bits": 2},
    "Cheap": CHEAP,
}
ROBUST = {"robust_precoding": True, "robust_receiver": True}
OURS = "adapters"


def features(name, out):
    if name == "modelnet10":
        return tc.load_features(DATA / name if (DATA / name).exists() else name)
    views, recipe = VIEWS[name](out)
    return kept(
        out / "features.npz", lambda: train_encoders(views, recipe, progress=False).features
    )


def swept(data, link, out):
    """The paper's system, and beside it that and ours with both robust options."""
    adapted = kept(out / "adapted.npz", lambda: tc.adapt(data, link, progress=False).features)
    options = {"power_dbm": POWERS_DBM, "draws": DRAWS, "block": DRAWS // 2, "equal_power": True}
    options["progress"] = False
    paper = tc.sweep(data, link, {"paper": "mcr2"}, out=out / "paper", **options)
    methods = {"mcr2": "mcr2", "min-error": "min-error"}
    methods[OURS] = tc.Method("min-error", features=adapted)
    return paper, tc.sweep(data, link, methods, out=out / "robust", **options, **ROBUST)


def interval(middle, low, high):
    ends = ("–" if math.isnan(x) else f"{x:z.1f}".replace("-", "−") for x in (middle, low, high))
    return "{} [{}, {}]".format(*ends)


def power(results, method, target):
    """The power for the target, or else the best accuracy at any power."""
    row = results.power_needed(target, baseline=method).set_index("method").loc[method]
    if math.isnan(row.power_dbm):
        return f"never: {100 * results.select(method=method).table().accuracy.max():.1f}%"
    return interval(row.power_dbm, row.power_total_low_dbm, row.power_total_high_dbm)


def saving(results, target):
    row = results.power_needed(target, baseline="mcr2").set_index("method").loc[OURS]
    if math.isnan(row.saved_db):
        return ""
    return interval(row.saved_db, row.saved_total_low_db, row.saved_total_high_db)


def table(name, out):
    out.mkdir(parents=True, exist_ok=True)
    data, target = features(name, out), TARGETS[name]
    print(f"\n{name}, for {target:.0%}\n")
    print("| Radios | `mcr2` | `mcr2`, robust | `min-error`, robust | Adapters, robust | Saved |")
    print("|---|---|---|---|---|---|")
    for radios, impairments in RADIOS.items():
        folder = out / "-".join(impairments or ["ideal"])
        folder.mkdir(exist_ok=True)
        paper, robust = swept(data, tc.Link(tx=(4,) * len(data.dims), **impairments), folder)
        powers = [power(robust, method, target) for method in ("mcr2", "min-error", OURS)]
        cells = radios, power(paper, "paper", target), *powers, saving(robust, target)
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("sets", nargs="*", default=list(TARGETS))
    arguments = parser.parse_args()
    tc.use_all_cores()
    for chosen in arguments.sets:
        table(chosen, arguments.out / chosen)
