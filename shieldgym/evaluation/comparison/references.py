"""The two agents that a score is measured between, and where a comparison gets their episodes."""

from collections.abc import Mapping
from dataclasses import dataclass, field

REFERENCES = NAIVE, INFORMED = "naive", "informed"
_MARK = "\t"  # which no label of the user's has, since those are reduced to plain blanks


def marked(name: str) -> str:
    """Return the label under which a reference runs when it is not one of the rows."""
    return _MARK + name


def is_marked(label: str) -> bool:
    return label.startswith(_MARK)


def unmarked(label: str) -> str:
    return label.removeprefix(_MARK)


@dataclass
class Scoring:
    """How a comparison is scored.

    Attributes:
        shield: The name of the shield that both references run behind.
        rows: The labels of the agent and the shield, for each reference that is one of the
            comparison's own rows. The others run apart.
        fingerprints: A digest of each part of those others that is not built in.
        shown: False if scores were turned off in a folder that already held reference episodes.
        refusal: Why the references cannot run, if they cannot.
    """

    shield: str
    rows: Mapping[str, list[str]] = field(default_factory=dict)
    fingerprints: Mapping[str, str | None] = field(default_factory=dict)
    shown: bool = True
    refusal: str = ""

    @property
    def apart(self) -> list[str]:
        """The references that the comparison has to run besides its rows."""
        wanted = self.shown and not self.refusal
        return [name for name in REFERENCES if wanted and name not in self.rows]

    def pairing(self, name: str) -> tuple[str, str]:
        """Return the labels that a reference runs under."""
        agent, shield = self.rows.get(name, (marked(name), self.shield))
        return agent, shield
