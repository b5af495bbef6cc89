"""Remakes "Other families" in docs/comparison.md: `python benchmarks/families.py OUT`.

It prints the tables and writes OUT/families.png. Outside data is looked for under TASKCOMM_DATA.
What OUT already holds is not computed again.
"""

import argparse
import itertools
import math
from pathlib import Path

import numpy as np
from cheap_radios import CHEAP, ROBUST, TARGETS, features, interval, power
from comparison import kept
from matplotlib.figure import Figure

import taskcomm_jax as tc
from taskcomm_jax.learning.views import held_out_rows

SETS = {"modelnet10": "ModelNet10", "wearables": "Wearables"}
RADIOS, SLOTS = {"ideal": {}, "cheap": CHEAP}, (1, 4)
# These are for one slot. More slots carry more energy, so their powers are lower by as much.
POWERS_DBM = np.array([*range(-12, 6, 2), 8, 12, 16])
VALIDATED_DBM, ADAPTED_DBM = np.array([-8, -4, 0, 8]), np.array([-10, 15])
OPTIONS = {"draws": 128, "block": 64, "equal_power": True, "progress": False}
# The last two try the rivals' ideas: 12 outputs in place of 8, and less trust in one device.
OURS, WIDER, HEAVY = "adapted", "wider", "heavy-tailed"
FAMILIES = {
    "Digital": ("digital-vote", "digital-features"),
    "Over the air": ("aircomp", "aircomp-vote"),
}
RIVALS = [*itertools.chain(*FAMILIES.values())]
LABELS = {OURS: "Adapters and min-error (ours)", "min-error": "min-error (ours)"}
LABELS |= {"mcr2": "mcr2 (the paper)"}


def lowered(powers_dbm, slots):
    return (powers_dbm - round(10 * math.log10(slots))).tolist()


def best_of_families(data, link, out):
    """The member of each family with the best mean accuracy on held-out training samples."""
    train, held = held_out_rows(data, 0.2, 0)
    splits = [(data.train_features[rows], data.train_labels[rows]) for rows in (train, held)]
    groups = None if data.train_groups is None else data.train_groups[train]
    validation = tc.Features(*splits[0], *splits[1], data.dims, train_groups=groups)
    powers = lowered(VALIDATED_DBM, link.slots)
    options = OPTIONS | {"draws": 64, "seed": 1}
    table = tc.sweep(validation, link, RIVALS, power_dbm=powers, out=out, **options).table()
    means = table.groupby("method").accuracy.mean()
    return [max(members, key=means.get) for members in FAMILIES.values()]


def swept(data, link, out):
    """Our methods and the paper's have both robust options on cheap radios."""

    def adapted(name, dims):
        options = {"power_dbm": lowered(ADAPTED_DBM, link.slots), "dims": dims, "progress": False}
        made = kept(out / f"{name}.npz", lambda: tc.adapt(data, link, **options).features)
        return {name: tc.Method("min-error", features=made)}

    methods = adapted(OURS, None)
    if link.slots > 1 and not link.impairments:
        methods |= adapted(WIDER, 12)
    elif not link.impairments:
        methods[HEAVY] = tc.Method("min-error", HEAVY, features=methods[OURS].features)
    methods |= {name: name for name in ("min-error", "mcr2", *RIVALS, "jscc")}
    options = OPTIONS | (ROBUST if link.impairments else {}) | {"metrics": "papr_db"}
    powers = lowered(POWERS_DBM, link.slots)
    return tc.sweep(data, link, methods, power_dbm=powers, out=out / "test", **options)


def panel(name, slots, radios, out):
    """One system's results, and the members that stand for their families."""
    (folder := out / name / f"{radios}-{slots}").mkdir(parents=True, exist_ok=True)
    data = features(name, out / name)
    link = tc.Link(tx=(4,) * len(data.dims), slots=slots, **RADIOS[radios])
    return swept(data, link, folder), best_of_families(data, link, folder / "validation")


def cell(results, method, target):
    """The power for the target, and the PAPR at the nearest power that was swept."""
    if method not in set(results.table().method):
        return ""
    table = results.select(method=method).table()
    needed = results.power_needed(target, baseline=OURS).set_index("method").loc[method]
    nearest = (table.power_dbm - np.nan_to_num(needed.power_dbm, nan=99)).abs().idxmin()
    text = power(results, method, target)
    # The interval of the difference is paired, and so is far narrower than those of the powers.
    if needed.saved_total_low_db > 0:
        text = f"**{text}**"
    elif method != OURS and not math.isnan(needed.saved_db) and not needed.saved_total_high_db < 0:
        text += " ≈"
    return f"{text} · {table.papr_db[nearest]:.1f}"


def print_table(name, panels):
    print(f"\n{SETS[name]}, for {TARGETS[name]:.0%}\n")
    headings = [f"{slots} slot{'s' * (slots > 1)}, {radios}" for slots, radios in panels]
    print("| |", " | ".join(headings), "|\n|" + "---|" * (1 + len(panels)))
    names = {OURS: "Adapters", WIDER: "… with 12 outputs"}
    for method in (OURS, WIDER, "min-error", "mcr2", *RIVALS, "jscc"):
        cells = [cell(results, method, TARGETS[name]) for results, _ in panels.values()]
        print("|", " | ".join([names.get(method, f"`{method}`"), *cells]), "|")


def print_losses(name, panels):
    """Every point at which another method leads the adapters by more than the total interval."""
    for (slots, radios), (results, _) in panels.items():
        ideas = {WIDER, HEAVY} & set(results.table().method)
        for rival in (*RIVALS, "jscc", *ideas):
            rows = results.difference(rival, OURS)
            for row in rows[rows.total_low > 0].itertuples():
                lead = interval(100 * row.difference, 100 * row.total_low, 100 * row.total_high)
                where = f"{name}, T = {slots}, {radios}, {row.power_dbm:g} dBm"
                print(f"{where}: {rival} leads by {lead}")


def draw(found, path):
    figure, lines = Figure(figsize=(11, 6.4), layout="constrained"), {}
    grid = figure.subplots(len(found), len(SLOTS) * len(RADIOS), sharey="row", squeeze=False)
    for axes, (name, panels) in zip(grid, found.items(), strict=True):
        for ax, ((slots, radios), (results, best)) in zip(axes, panels.items(), strict=True):
            shown = [OURS, "min-error", "mcr2", *best, "jscc"]
            styles = {method: {"markersize": 3.5, "linewidth": 1.1} for method in shown}
            results.select(method=shown).plot(ax=ax, labels=LABELS, styles=styles)
            lines |= dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
            ax.get_legend().remove()
            ax.set_title(f"{SETS[name]}: {slots} slot{'s' * (slots > 1)}, {radios}", size="medium")
            ax.set(ylim=(50, 100) if name == "modelnet10" else (40, 92))
            ax.set_ylabel(ax.get_ylabel() if ax is axes[0] else "")
    lines["error-free"] = lines.pop("error-free")  # It goes last.
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("sets", nargs="*", default=list(SETS))
    arguments = parser.parse_args()
    tc.use_all_cores()
    found = {}
    for chosen in arguments.sets:
        systems = itertools.product(SLOTS, RADIOS)
        found[chosen] = {system: panel(chosen, *system, arguments.out) for system in systems}
        print_table(chosen, found[chosen])
        print_losses(chosen, found[chosen])
    draw(found, arguments.out / "families.png")
