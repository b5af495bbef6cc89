"""What stands behind the name of a feature set, a method, a channel or a metric.

Stored draws are joined to new ones only if their fingerprints match.
"""

import dataclasses
import enum
from collections.abc import Mapping
from typing import Any

# In `Fingerprint.functions`: a user's function, and one that a fit supplies.
OWN, FITTED = "own", "fitted"


class Match(enum.IntEnum):
    """How two things of one name relate. The worst of several findings counts."""

    SAME = 0
    UNSURE = 1  # A user's function traces differently, but the libraries have changed too.
    REVISED = 2  # A built-in function, or the noise, is of another revision.
    DIFFERENT = 3


@dataclasses.dataclass(frozen=True)
class Digest:
    """What a user's function traced to.

    Attributes:
        build: a digest of this package's source and of the libraries' versions. The trace includes
            whatever of those the function calls, so only within one build does another `value`
            show that the user changed something.
        calls_python: whether the function has a callback, which no trace can see into.
    """

    value: str
    # The hosts of one sweep compare the reprs of their fingerprints, and may differ in build.
    build: str = dataclasses.field(default="", repr=False)
    calls_python: bool = False

    def match(self, other: "Digest") -> Match:
        """Whether they come from the same function."""
        if self.value == other.value:
            return Match.SAME
        return Match.DIFFERENT if self.build == other.build else Match.UNSURE


@dataclasses.dataclass(frozen=True)
class Fingerprint:
    """All that is known of one named thing.

    Attributes:
        functions: for each role, the name of a built-in function, `OWN` or `FITTED`.
        revisions: that of each built-in function by name and, for a method, that of the "noise".
        contents: a digest of its arrays: the features, a method's own, or recorded channels.
        defaults: for each role, the values of a user's plain keywords that no sweep has set.
        traces: a user's functions on each probe, that is, on each set of sizes that they have met.
        keywords: the settings that are keywords of a channel model.
    """

    functions: Mapping[str, str] = dataclasses.field(default_factory=dict)
    revisions: Mapping[str, int] = dataclasses.field(default_factory=dict)
    contents: str = ""
    defaults: Mapping[str, Mapping[str, str]] = dataclasses.field(default_factory=dict)
    traces: Mapping[str, Digest] = dataclasses.field(default_factory=dict)
    keywords: tuple[str, ...] = ()

    def match(self, other: "Fingerprint") -> Match:
        """Defaults and traces are compared only where both have them."""
        defaults_differ = any(
            other.defaults.get(role, {}).get(keyword, value) != value
            for role, values in self.defaults.items()
            for keyword, value in values.items()
        )
        if defaults_differ or (self.functions, self.contents) != (other.functions, other.contents):
            return Match.DIFFERENT
        findings = [self.traces[p].match(other.traces[p]) for p in self.shared_probes(other)]
        # A function that a fingerprint does not list was then at its first revision.
        for name in {**self.revisions, **other.revisions}:
            if self.revisions.get(name, 1) != other.revisions.get(name, 1):
                findings.append(Match.REVISED)
        return max(findings, default=Match.SAME)

    @property
    def is_linear(self) -> bool:
        """For a method: whether it is a `Method`. Format version 1 had no other, and its "code"."""
        return bool(self.functions.keys() & {"precoder", "code"})

    @property
    def is_built_in_scheme(self) -> bool:
        """For a method: whether it is one of the package's schemes, which a user cannot change."""
        return not self.is_linear and self.functions.get("fit", OWN) != OWN

    def shared_probes(self, other: "Fingerprint") -> set[str]:
        """The probes that both were traced on."""
        return set(self.traces.keys() & other.traces.keys())

    def same_revisions(self, other: "Fingerprint") -> bool:
        """Whether the noise, and each built-in function that both use, are of one revision."""
        return all(other.revisions.get(name, n) == n for name, n in self.revisions.items())

    def joined(self, other: "Fingerprint") -> "Fingerprint":
        """What is known from two fingerprints that match."""
        roles = {**self.defaults, **other.defaults}
        return dataclasses.replace(
            other,
            defaults={r: {**self.defaults.get(r, {}), **other.defaults.get(r, {})} for r in roles},
            traces={**self.traces, **other.traces},
            keywords=tuple(dict.fromkeys(self.keywords + other.keywords)),
        )

    def summary(self) -> str:
        """One line for a reader: "precoder=mcr2, receiver=map_classifier"."""
        entries = {**self.functions, "features": self.contents}
        return ", ".join(f"{role}={entries[role]}" for role in sorted(entries) if entries[role])

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Fingerprint":
        """The inverse of `vars`, after a trip through JSON."""
        traces = {probe: Digest(**fields) for probe, fields in stored["traces"].items()}
        return cls(**{**stored, "traces": traces, "keywords": tuple(stored["keywords"])})
