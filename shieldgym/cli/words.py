"""Reading the command line's words that carry settings, such as wide=cbf,margin=0.05."""

import ast
import contextlib
import re
from collections.abc import Sequence
from typing import Any

from shieldgym.errors import InputError


def setting(word: str) -> tuple[str, Any]:
    """Read name=value. The value is a Python literal, true or false, or else text."""
    name, equals, text = word.partition("=")
    if not (equals and name.strip()):
        raise InputError(f"A setting is written as name=value, not {word!r}.")
    spelt = {"true": "True", "false": "False"}.get(text.lower(), text)
    for read in (ast.literal_eval, int, float):
        with contextlib.suppress(ValueError, SyntaxError, TypeError):
            return name.strip(), read(spelt)
    return name.strip(), text


def tuning(settings: Sequence[str]) -> dict[str, Any]:
    """Read hyperparameters, of which `inputs` is a list with commas."""
    found: dict[str, Any] = {name: None if x == "none" else x for name, x in map(setting, settings)}
    if isinstance(found.get("inputs"), str):
        found["inputs"] = tuple(found["inputs"].split(","))
    return found


def shield(word: str) -> Any:
    """Read shield[,option=value...] as a name, or as a pair of a name and its options."""
    name, *options = re.split(r",\s*(?=\w+=)", word)
    return (name, dict(map(setting, options))) if options else name


def labelled_shields(words: Sequence[str]) -> dict[str, Any]:
    """Read [label=]shield[,option=value...] for each shield of a comparison."""
    pairs = []
    for word in dict.fromkeys(words):
        labelled = "=" in word.partition(",")[0]
        label, _, rest = word.partition("=") if labelled else (word, "", word)
        pairs.append((label, shield(rest)))
    if len(dict(pairs)) < len(pairs):
        raise InputError(f"Two shields have the same label: {' '.join(words)}.")
    return dict(pairs)
