"""Finding the agents that a comparison would score on what they were trained on."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from shieldgym.envs.options import Options
from shieldgym.errors import InputError
from shieldgym.evaluation import provenance
from shieldgym.evaluation.comparison import layouts
from shieldgym.evaluation.comparison.settings import Settings
from shieldgym.factory.environments import make_bare
from shieldgym.learners.rl.seeds import seed_blocks

LAYOUTS, SEEDS = "layouts", "seeds"
_USUAL_TEST_SEED = 10_000
_NEGLIGIBLE = 0.01  # episodes that are expected to come from the training pool


def overlaps(
    settings: Settings, records: Mapping[str, Mapping[str, Any]]
) -> dict[str, dict[str, str]]:
    """Word, for each training record, the `LAYOUTS` and `SEEDS` that its agent would meet again."""
    own = {label: one for label, one in records.items() if one.get("env") == settings.entry.name}
    free = _free_seed([block for one in own.values() for block in seed_blocks(one)], settings.seeds)
    found = {}
    for label, record in own.items():
        training = _Training(settings, record)
        texts = {LAYOUTS: training.shared_layouts(), SEEDS: training.shared_seeds(free)}
        if texts := {kind: f"{label} {text}" for kind, text in texts.items() if text}:
            found[label] = texts
    return found


class _Training:
    """One training record, beside the comparison. Its methods return a sentence's end, or ""."""

    def __init__(self, settings: Settings, record: Mapping[str, Any]) -> None:
        self._entry, self._seeds, self._test = settings.entry, settings.seeds, settings.options
        self._record = record

    def shared_layouts(self) -> str:
        entry, test = self._entry, self._test
        if test is None or (trained := self._options) is None:
            return ""
        if (only := layouts.only_layout(entry, test)) and only == layouts.only_layout(
            entry, trained
        ):
            return (
                "is scored on the layout that it trained on, which is the only one that this "
                "scenario has. To test it on others, use a scenario that draws its layouts."
            )
        size, known = layouts.pool_size(test), layouts.pool_size(trained)
        if size is None or known is None or len(self._seeds) * known / size < _NEGLIGIBLE:
            return ""
        if (pool := layouts.pool_of(entry, test)) is None or pool != layouts.pool_of(
            entry, trained
        ):
            return ""
        advice = "set the scenario's layouts to None"
        if not trained.held_out and layouts.has_two_pools(entry, test):
            advice = "pass held_out=True (--held-out)"
        which = f"the pool of {known:,} layouts that it trained on"
        if size > known:
            which = f"a pool of {size:,} layouts, which includes the {known:,} that it trained on"
        return f"is scored on {which}. To test it on others, {advice} in a new comparison."

    def shared_seeds(self, free: int) -> str:
        shared = [_common(block, self._seeds) for block in seed_blocks(self._record)]
        if not (shared := [block for block in shared if block]):
            return ""
        if self._test is not None:  # a seed gives another episode in another scenario
            if (trained := self._options) is None:
                return ""
            both = self._test, trained
            if len({layouts.layout_of(self._entry, one, shared[0][0]) for one in both}) > 1:
                return ""
        spans = " and ".join(f"{one[0]} to {one[-1]}" if one[1:] else f"{one[0]}" for one in shared)
        return (
            f"is scored on {sum(map(len, shared)):,} seed(s) whose episodes it met in training: "
            f"{spans}. To avoid them, pass seed={free} (--seed {free}) in a new comparison."
        )

    @functools.cached_property
    def _options(self) -> Options | None:
        """What decided the layouts of training. None if the record does not tell."""
        keywords = self._record.get("keywords")
        if not (isinstance(keywords, dict) and isinstance(keywords.get("scenario"), dict)):
            return None
        given = {"scenario": keywords["scenario"], "held_out": keywords.get("held_out", False)}
        if self._test is not None:
            known = provenance.completed(given["scenario"], self._test.scenario)
            if known == provenance.plain(self._test.scenario):
                return replace(self._test, held_out=given["held_out"] is True)
        try:
            env = make_bare(self._entry, given)
        except InputError:  # such as a height map that is on another machine
            return None
        env.close()
        return provenance.resolved_options(env)


def _common(first: range, second: range) -> range:
    return range(max(first.start, second.start), min(first.stop, second.stop))


def _free_seed(blocks: Iterable[range], seeds: range) -> int:
    """Return a first seed from which as many episodes meet none of the blocks."""
    first = _USUAL_TEST_SEED
    for block in sorted(blocks, key=lambda one: one.start):
        if _common(block, range(first, first + len(seeds))):
            first = block.stop
    return first
