"""Digital, over-the-air and neural links beside ours, for docs/comparison.md."""

import itertools
import math

from matplotlib.figure import Figure

import taskcomm_jax as tc
from manual import inputs, pages
from manual.columns import ADAPTERS, accuracies, heavy_tailed, powers
from manual.impairments import CHEAP, ROBUST, target
from manual.inputs import TITLES
from manual.pages import interval, number, one
from manual.studies import FIGURES, WORK, methods_of, settings, sweep

SETS = ("modelnet10", "wearables")
RADIOS = {"ideal": {}, "cheap": CHEAP}
SYSTEMS = list(itertools.product((1, 4), RADIOS))
FAMILIES = (("digital-vote", "digital-features"), ("aircomp", "aircomp-vote"), ("jscc",))
LABELS = {
    ADAPTERS: "Adapters and min-error (ours)",
    "min-error": "min-error (ours)",
    "mcr2": "mcr2 (the paper)",
}
ACCURACY_LIMITS = {"modelnet10": (50, 100), "wearables": (40, 92)}


def slot_flags(study, slots):
    """More slots carry more energy, so the study's powers are lowered by as much."""
    if slots == 1:
        return {}
    gain_db = round(10 * math.log10(slots))
    return {"slots": slots, "power_dbm": [p - gain_db for p in settings(study)["power-dbm"]]}


def swept(name, slots, radios, out):
    """On ideal radios, the adapters also try one of the rivals' ideas."""
    features, impairments = inputs.features(name), RADIOS[radios]
    link = slot_flags("adapt", slots) | impairments
    variant = radios if slots == 1 else f"{radios}-{slots}-slots"
    sent = {"adapted": inputs.adapted(name, variant, **link)}
    methods = methods_of("families")
    if slots > 1 and not impairments:
        sent["wider"] = inputs.adapted(name, f"{variant}-wider", output_dims=12, **link)
        methods.append("min-error@wider")
    flags = slot_flags("families", slots) | {"target_accuracy": target(name)}
    if impairments:
        flags |= impairments | ROBUST
    results = sweep("families", out / "test", features, sent, methods=methods, **flags)
    if slots > 1 or impairments:
        return results
    flags |= {"methods": [ADAPTERS], "receiver": "heavy-tailed"}
    sweep("families", out / "heavy-tailed", features, sent, **flags)
    return tc.merge_results(results, heavy_tailed(out / "heavy-tailed"))


def best_of_families(name, slots, radios, out):
    """The member of each family with the best mean accuracy on held-out training samples."""
    features = inputs.validation_features(inputs.features(name), 0.2, WORK / name / "held-out.npz")
    flags = slot_flags("families-validation", slots) | RADIOS[radios]
    table = sweep("families-validation", out / "validation", features, **flags).table()
    means = table.groupby("method").accuracy.mean()
    return [max(members, key=lambda member: means.get(member, 0)) for members in FAMILIES]


def write_tables(results, name, slots, radios):
    key, table = {"data": name, "slots": slots, "radios": radios}, results.table()
    curves = accuracies(results, dict.fromkeys(table.method.unique(), ADAPTERS))
    curves = curves.merge(table[["method", "power_dbm", "papr_db"]])
    pages.write("families-accuracy", curves, **key)
    needed = powers(results, target(name), ADAPTERS)

    def papr_db(row):
        """At the nearest power that was swept, or at the highest if the target is never met."""
        curve = curves[curves.method == row.method]
        power = curve.power_dbm.max() if math.isnan(row.power_dbm) else row.power_dbm
        return curve.papr_db[(curve.power_dbm - power).abs().idxmin()]

    pages.write("families", needed.assign(papr_db=[*map(papr_db, needed.itertuples())]), **key)


def compare():
    """Both data sets are one part, since they share the picture."""
    for name in SETS:
        inputs.features(name)  # A missing file is reported before any long sweep.
    figure = Figure(figsize=(11, 6.4), layout="constrained")
    # A method with features of its own has no fixed style, and must look the same in every panel.
    styles = {ADAPTERS: tc.plots.method_style("adapted")}
    grid = figure.subplots(len(SETS), len(SYSTEMS), sharey="row")
    for axes, name in zip(grid, SETS, strict=True):
        for ax, (slots, radios) in zip(axes, SYSTEMS, strict=True):
            out = WORK / name / "families" / f"{radios}-{slots}"
            results = swept(name, slots, radios, out)
            write_tables(results, name, slots, radios)
            shown = [*LABELS, *best_of_families(name, slots, radios, out)]
            results.select(method=shown).plot(ax=ax, labels=LABELS, styles=styles)
            ax.set_title(f"{TITLES[name]}: {system_title(slots, radios)}", size="medium")
            ax.set(ylim=ACCURACY_LIMITS[name], ylabel=ax.get_ylabel() if ax is axes[0] else "")
    tc.plots.shared_legend(figure, "below")
    figure.savefig(FIGURES / "families.png", dpi=130)


def system_title(slots, radios):
    return f"{slots} slot{'s' * (slots > 1)}, {radios}"


def families_table():
    table = pages.read("families")
    rivals = table[table.method.isin([*itertools.chain(*FAMILIES)])]
    yield ["Data", "Slots, radios", "Adapters, dBm", "Best rival", "Its extra power, dB"]
    for name, (slots, radios) in itertools.product(SETS, SYSTEMS):
        key = {"data": name, "slots": slots, "radios": radios}
        ours = one(table, method=ADAPTERS, **key)
        best = one(rivals.sort_values("power_dbm").drop_duplicates(list(key)), **key)
        extra = interval(-best.saved_db, -best.saved_total_high_db, -best.saved_total_low_db)
        clear = best.saved_total_low_db > 0 or best.saved_total_high_db < 0
        cells = number(ours.power_dbm), f"`{best.method}`", f"**{extra}**" if clear else extra
        yield [TITLES[name], f"{slots}, {radios}", *cells]


PARTS = {"families": compare}
TABLES = {"families": families_table}
