"""The subcommand that says what can be made of an MJCF file."""

from pathlib import Path

from shieldgym.errors import InputError


def describe(file: Path, /, frame_skip: int = 1) -> None:
    """Print what a shield understands of an MJCF file, and what it refuses.

    Args:
        file: The MuJoCo model.
        frame_skip: The calls of mj_step in one step of the environment.
    """
    from shieldgym.mjcf.reading import Reading, report
    from shieldgym.mjcf.sources import open_source

    reading = Reading(open_source(file, frame_skip), {}, {}, (), {})
    print(report(reading.findings))
    if count := len(reading.refused):
        raise InputError(f"{file} cannot be shielded as it is: {count} refusal(s), listed above.")
