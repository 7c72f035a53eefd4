"""The files of a comparison's folder, and reading those that grow while it runs."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from shieldgym.errors import InputError
from shieldgym.evaluation.comparison import episode_table
from shieldgym.evaluation.comparison.episode import Episode
from shieldgym.evaluation.comparison.references import REFERENCES
from shieldgym.files import decode_text, parse_json, read_bytes, read_text

RUN, EPISODES, TRACES, FAILURES = "run.json", "episodes.csv", "traces.jsonl", "failures.log"
REPORT, MARKDOWN, LATEX = "report.html", "tables.md", "tables.tex"
REFERENCE_EPISODES, CONSTRAINTS = "score-references.csv", "episode-constraints.jsonl"
FILE_NAMES = (
    RUN,
    EPISODES,
    TRACES,
    FAILURES,
    REPORT,
    MARKDOWN,
    LATEX,
    REFERENCE_EPISODES,
    CONSTRAINTS,
)
SIZE_LIMIT, MOST_EPISODES = 2**28, 1_000_000  # the second keeps a folder within the first


def read_appended(path: Path) -> tuple[str, str]:
    """Read a file that grows by lines. Return them, and apart a last one that may be cut short."""
    content = read_bytes(path, SIZE_LIMIT) if path.exists() else b""
    if b"\r" in content or content[:1] >= b"\x80":  # another program has saved it, whole
        return decode_text(content, path), ""
    end = content.rfind(b"\n") + 1
    return decode_text(content[:end], path), content[end:].decode(errors="replace")


def read_unfinished(path: Path, absent: tuple[str, ...]) -> list[Episode]:
    """A last row without a line end counts if it is whole, as when an editor dropped that end.

    Its last cell is the failure, which is logged before the row, so the log tells if one is lost.
    """
    text, rest = read_appended(path)
    if text and not text.startswith(episode_table.OPENING):
        text, rest = text + rest, ""
    episodes = episode_table.parse(text, path, absent) if text else []
    with contextlib.suppress(InputError):
        log = "".join(read_appended(path.with_name(FAILURES))) if rest else ""
        last = episode_table.parse(text.partition("\n")[0] + "\n" + rest, path, absent)
        episodes += [one for one in last if not one.failure and str(one.case) not in log]
    return episodes


def read_lines(path: Path, take: Callable[[Any], None]) -> None:
    """Pass on the JSON value of each line, and name a line that cannot be read or taken."""
    text, rest = read_appended(path)
    with contextlib.suppress(ValueError, RecursionError):
        text += rest if parse_json(rest) else ""
    for number, line in enumerate(text.splitlines(), 1):
        try:
            if line.strip():
                take(parse_json(line))
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            raise InputError(f"{path}, line {number}, is damaged: {error}.") from error


def read_references(
    path: Path, settings: Mapping[str, Any], shield: str, scale: float, count: int | None
) -> list[Episode]:
    """Read a score's references: `count` rows, or any number while they are being appended."""
    if count == 0:
        return []
    if count is None:
        episodes = read_unfinished(path, ())
    else:
        episodes = episode_table.parse(read_text(path, SIZE_LIMIT), path, ())
        if len(episodes) != count:
            raise InputError(f"{path} has {len(episodes)} rows, and run.json says {count}.")
    wanted = dict(settings) | {"pairings": [(name, shield) for name in REFERENCES]}
    episodes = episode_table.matched(episodes, wanted, [scale], path)
    check_distinct(episodes, path)
    return episodes


def check_distinct(episodes: Iterable[Episode], table: Path) -> None:
    for case, count in Counter(one.case for one in episodes).items():
        if count > 1:
            raise InputError(f"{table} holds an episode twice: {case}. {episode_table.RETYPED}")
