"""Standard output and error that no encoding and no closed pipe can stop a run with."""

import contextlib
import errno
import os
import sys
import unicodedata
from collections.abc import Iterator
from typing import Any, TextIO

from shieldgym.errors import InputError

_SPELLINGS = {
    **dict.fromkeys(map(chr, range(0x2500, 0x2580)), "+"),  # the corners of boxes
    **dict.fromkeys("−–—─━", "-"),
    **dict.fromkeys("│┃", "|"),
    **{"±": "+-", "×": "x", "·": "*", "≤": "<=", "≥": ">=", "²": "^2", "‖": "||", "°": " deg"},
    **{"…": "...", "•": "*"},
}
_GONE = (errno.EPIPE, errno.EINVAL)  # Windows reports a closed pipe as the second


@contextlib.contextmanager
def tolerant() -> Iterator[None]:
    """Replace both streams for a while. One that was closed from the start is None."""
    out: Any = sys.stdout and _Tolerant(sys.stdout)
    err: Any = sys.stderr and _Tolerant(sys.stderr)
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        yield


class _Tolerant:
    """Spells out what the encoding lacks, and drops whatever has no reader any more."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        """Flush at once, so that nothing is left to fail when Python exits."""
        try:
            self._stream.write(text if self._fits(text) else "".join(map(self._spelt, text)))
            self._stream.flush()
        except OSError as error:
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
            if error.errno not in _GONE:
                raise InputError(f"Cannot write the output: {error.strerror}.") from error
        return len(text)

    def _fits(self, text: str) -> bool:
        try:
            text.encode(self._stream.encoding or "utf-8")
        except UnicodeEncodeError:
            return False
        return True

    def _spelt(self, letter: str) -> str:
        if self._fits(letter):
            return letter
        if (name := unicodedata.name(letter, "")).startswith("GREEK SMALL LETTER "):
            return name.split()[-1].lower()
        return _SPELLINGS.get(letter) or letter.encode("ascii", "backslashreplace").decode()
