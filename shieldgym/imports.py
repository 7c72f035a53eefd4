"""Importing what is named as `module:attribute`."""

import functools
import importlib
import os
import pkgutil
import re
import sys
from typing import Any

from shieldgym.errors import InputError

_PATH = re.compile(r"[^\W\d][\w.]*:[^\W\d][\w.]*")


def load(source: object) -> Any:
    """Import `module:attribute`, or an `Imported`. Anything else is returned as it is."""
    if isinstance(source, Imported):
        return source.resolve()
    return pkgutil.resolve_name(source) if isinstance(source, str) else source


def is_import_path(text: object) -> bool:
    return isinstance(text, str) and bool(_PATH.fullmatch(text))


def import_users_module(name: str, what: str, folder: str | None = None) -> None:
    """Import a module. As `python -m` does, look in the working directory too.

    Args:
        name: The module's name.
        what: What errors call it.
        folder: The working directory, if it is another process's.
    """
    search_too(os.getcwd() if folder is None else folder)
    try:
        importlib.import_module(name)
    except InputError:
        raise
    except (ImportError, SyntaxError, TypeError, ValueError) as error:
        raise InputError(f"Cannot import {what}: {error}") from error


def search_too(folder: str) -> None:
    """Look for modules in a folder, after everywhere else. They may import each other later."""
    if folder not in sys.path:
        sys.path.append(folder)
    importlib.invalidate_caches()


class Imported:
    """Something that a user named as `module:attribute`, which each process imports itself.

    Args:
        name: The `module:attribute`.
        kind: What errors call it, such as "agent".
    """

    def __init__(self, name: str, kind: str) -> None:
        self.name, self._kind, self._folder = name, kind, os.getcwd()
        self.resolve()

    @property
    def is_ours(self) -> bool:
        """Whether it is part of this package."""
        return self.name.startswith("shieldgym.")

    def resolve(self) -> Any:
        what, module = f"the {self._kind} {self.name}", self.name.partition(":")[0]
        if module not in sys.modules:
            import_users_module(module, what, self._folder)
        try:
            return pkgutil.resolve_name(self.name)
        except (AttributeError, ValueError) as error:
            raise InputError(f"Cannot import {what}: {error}") from error


def name_of(thing: object) -> str:
    """Return what a class, a function, a partial one or an `Imported` is called."""
    if isinstance(thing, Imported):
        return thing.name
    if isinstance(thing, functools.partial):
        return name_of(thing.func)
    return getattr(thing, "__name__", type(thing).__name__)
