"""Synthetic logs whose true answers are known in closed form, and ways to write them."""

import numpy as np
from scipy.spatial.transform import Rotation

DRAG, BIAS = np.array([0.35, 0.6]), np.array([0.05, -0.02])
LAGS = np.array([0.5, 0.3, 0.2])
QUATERNION = ("qx", "qy", "qz", "qw")


def columns(pattern, rows):
    return {pattern.format(axis): rows[:, k] for k, axis in enumerate("xyz")}


def vectors(log, pattern):
    return np.column_stack([log[pattern.format(axis)] for axis in "xyz"])


def attitude(log):
    return Rotation.from_quat(np.column_stack([log[name] for name in QUATERNION]))


def stamps(rows, step, jitter, generator):
    return step * (np.arange(rows) + jitter * generator.uniform(-1, 1, rows))


def flight(rows=400, step=0.02, jitter=0.3, noise=0.03, seed=0):
    """A multirotor that yaws along a Lissajous curve, tilted as `DRAG` and `BIAS` require."""
    generator = np.random.default_rng(seed)
    t = stamps(rows, step, jitter, generator)
    reach, rates = np.array([1.2, 0.9, 0.3]), np.array([1.1, 1.7, 0.9])
    phase = np.outer(t, rates) + generator.uniform(0, 6, 3)
    position, velocity = reach * np.sin(phase), reach * rates * np.cos(phase)
    force = np.array([0, 0, 9.81]) - rates**2 * position
    angles = np.column_stack([0 * t, 0 * t, 2.5 * np.sin(0.4 * t)])
    for _ in range(25):
        turn = Rotation.from_euler("xyz", angles)
        felt, moving = turn.inv().apply(force), turn.inv().apply(velocity)
        excess = felt[:, :2] - (BIAS - DRAG * moving[:, :2])
        angles[:, :2] += excess[:, ::-1] * [-1, 1] / felt[:, 2:]
    return {
        "t": t,
        **columns("p{}", position),
        **columns("v{}", velocity),
        **dict(zip(QUATERNION, turn.as_quat().T, strict=True)),
        **columns("acc_{}", felt + generator.uniform(-noise, noise, felt.shape)),
    }


def commanded(steps=300, rows_per_step=1, yaw_rate=0.8, seed=0):
    """A vehicle that closes in on each 0.1 s command by `LAGS`, along its final axes."""
    generator = np.random.default_rng(seed)
    commands = generator.uniform(-1.5, 1.5, (steps, 3))
    t = np.arange(steps * rows_per_step) * 0.1 / rows_per_step
    left = np.exp(-np.outer(np.arange(rows_per_step + 1) * 0.1 / rows_per_step, 1 / LAGS))
    velocity, rows = np.zeros(3), []
    for k, command in enumerate(commands):
        turn = Rotation.from_euler("z", yaw_rate * 0.1 * (k + 1))
        *path, velocity = turn.apply(command + left * (turn.inv().apply(velocity) - command))
        rows += path
    return {
        "t": t,
        **columns("v{}", np.array(rows)),
        **columns("cmd_v{}", commands.repeat(rows_per_step, axis=0)),
        "yaw": (yaw_rate * t + np.pi) % (2 * np.pi) - np.pi,
    }


def cells(log):
    """Return the header and the rows as lists of text, with NaN as an empty cell."""
    rows = zip(*log.values(), strict=True)
    return [list(log), *([str(value).replace("nan", "") for value in row] for row in rows)]


def text(rows, delimiter=","):
    return "".join(delimiter.join(row) + "\n" for row in rows)


def write(path, log):
    path.write_text(text(cells(log) if isinstance(log, dict) else log), "utf-8")
    return path
