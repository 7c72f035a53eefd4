"""Reserving a job's files, so that it destroys nobody's work and can run again after a failure.

A claim is a hidden file that the job holds locked. The system frees the lock when the process ends,
however it ends. The file lists a digest of each thing that the job saves, and stays if the job
fails, so that the same job can later tell its own leftovers from anything else of their names.
"""

import contextlib
import glob
import hashlib
import io
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from shieldgym.errors import InputError

_held: dict[io.FileIO, tuple[set[Path], str]] = {}


@contextlib.contextmanager
def claimed(
    folder: str | os.PathLike[str], names: Sequence[str], overwrite: bool, job: str | None = None
) -> Iterator[Path]:
    """Make sure, before a long job, that its files can be saved without destroying others.

    Args:
        names: The job's files. Jobs exclude each other if they have the same first one.
        overwrite: Accept files of those names, whoever wrote them.
        job: What tells it from other jobs with these files. With None, no leftovers are listed.
    """
    folder = Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot create the folder {folder}: {error.strerror}.") from error
    path, finished = folder / f".{names[0]}.lock", False
    file = _locked(path, folder / names[0])
    _held[file] = set() if job is None else {folder / name for name in names}, job or ""
    try:
        if not overwrite:
            check_free(folder, names, file.read(), job or "")
        for name in names:
            for scratch in folder.glob(f".{glob.escape(name)}.[0-9]*.partial*"):
                scratch.unlink(missing_ok=True)
        yield folder
        finished = True
    finally:
        _held.pop(file, None)
        if sys.platform == "win32":  # which deletes no open file
            file.close()
        with contextlib.closing(file), contextlib.suppress(OSError):
            if finished or not path.stat().st_size:
                path.unlink()


def check_free(folder: Path, names: Sequence[str], leftovers: bytes = b"", job: str = "") -> None:
    """Refuse a folder with files of these names, other than the job's own leftovers."""

    def is_leftover(path: Path) -> bool:
        return bool(leftovers) and path.is_file() and _entry(job, path, path) in leftovers

    if taken := [one for one in names if (folder / one).exists() and not is_leftover(folder / one)]:
        raise InputError(
            f"{folder} already holds {', '.join(taken)}. Choose another folder, or pass "
            "--overwrite (overwrite=True in Python)."
        )


def scratch_for(path: Path, suffix: str = "") -> Path:
    """Name the hidden file in which `path` is written. A claim clears any that a kill has left."""
    return path.with_name(f".{path.name}.{os.getpid()}.partial{suffix}")


def move_into_place(scratch: Path, path: Path) -> None:
    """Replace a file in one step, by one that is safely on the disk and listed in any claim."""
    with open(scratch, "r+b") as written:
        os.fsync(written.fileno())
    for file, (paths, job) in list(_held.items()):
        if path in paths:
            file.write(_entry(job, path, scratch))
    scratch.replace(path)


def _entry(job: str, path: Path, content: Path) -> bytes:
    with open(content, "rb") as file:
        digest = hashlib.file_digest(file, lambda: hashlib.sha256(f"{job}\0{path.name}\0".encode()))
    return f"{digest.hexdigest()}\n".encode()


def _locked(path: Path, target: Path) -> io.FileIO:
    """Open a claim's file for this process alone, wherever the file system has locks."""
    while True:
        try:
            file = io.FileIO(path, "a+")
        except OSError as error:
            raise InputError(
                f"Cannot write to the folder {path.parent}: {error.strerror}."
            ) from error
        file.seek(0)
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            file.close()
            raise InputError(
                f"Another run is writing {target}. Wait for it, or choose another place."
            ) from None
        except OSError:
            return file
        with contextlib.suppress(FileNotFoundError):  # its last holder may have just deleted it
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                return file
        file.close()


def _let_go() -> None:
    """A forked child must not keep the lock once its parent is dead."""
    while _held:
        _held.popitem()[0].close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_let_go)
