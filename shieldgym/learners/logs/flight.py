"""The samples that a multirotor's log gives: specific forces, and responses to commands."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from shieldgym.arrays import Array
from shieldgym.errors import InputError, check_choice, check_number
from shieldgym.learners.logs.reading import FRAMES, Reading
from shieldgym.learners.logs.source import Logs, Split
from shieldgym.learners.logs.stretch import TOLERANCE, Stretch
from shieldgym.models.constants import GRAVITY

MIN_SAMPLES = 10


class Samples(NamedTuple):
    """Inputs and outputs, with a row for each sample."""

    inputs: Array
    outputs: Array


def force_frame(logs: Logs) -> str:
    return "world" if logs.columns("inputs") else "body"


def force_samples(logs: Logs, period: float, differentiate: bool) -> tuple[Split, Samples, Samples]:
    """Return the velocity (n, 3) and horizontal force (n, 2) in `force_frame`, to fit and to score.

    Thrust acts along the body's z axis, so on the other two the specific force is drag alone. It
    is the accelerometer's, or else Rᵀ(Δv / period − g), with R averaged over the same period. If
    the applied acceleration u is logged, the force is Δv / period − u in the world's frame.
    """
    check_number("period", period, low=0, strict=True)
    reading = logs.reading
    if logged := logs.columns("inputs"):
        if len(logged) != 3:
            raise InputError(f"--inputs takes X Y Z here, not {' '.join(logged)}.")
        turned = ["attitude"] if reading.frame != "world" else []
        split = logs.read("velocity", "inputs", *turned, period=period)
        split.notes.append(f"The force is the velocity's change over {period:g} s, less the input.")
        return split, *gather(split, lambda one: _unexplained(one, reading.frame, period))
    if logs.columns("accelerometer") and not differentiate:
        turned = [tilt(logs)] if reading.frame != "body" else []
        split = logs.read("velocity", "accelerometer", *turned)
        return split, *gather(split, lambda one: _measured(one, reading.frame))

    split = logs.read("velocity", tilt(logs), period=period)
    split.notes.append(f"The force is the velocity's change over {period:g} s, less gravity.")
    down = gravity(reading)
    train, test = gather(split, lambda one: _differentiated(one, reading.frame, period, down))
    flipped, _ = gather(split, lambda one: _differentiated(one, reading.frame, period, -down))
    if flipped.outputs.std() < train.outputs.std() / 2:
        raise InputError(
            "The attitude fits the motion far better with gravity reversed. "
            f"{'Leave out' if reading.z_down else 'Pass'} --z-down, or check that --attitude "
            "turns the body's axes into the world's."
        )
    return split, train, test


def command_samples(
    logs: Logs, period: float, command_frame: str, frame: str
) -> tuple[Split, Samples, Samples]:
    """Return (v_k, command_k), shape (n, 3, 2), and (v_{k+1} − command_k) / period, in `frame`.

    A frame that turns is taken at k + 1, as gp-nmpc takes it. Its z axis points up in any log.
    """
    check_number("period", period, low=0, strict=True)
    check_choice("command frame", command_frame, FRAMES)
    check_choice("model frame", frame, FRAMES)
    turned = ["attitude"] if {logs.reading.frame, command_frame, frame} != {"world"} else []
    split = logs.read("velocity", "command", *turned, period=period)
    split.notes.append(f"The commands are read in the {command_frame} frame.")

    def sample(one: Stretch) -> Samples:
        rows = _step_starts(one, period)
        starts = one.time[rows]
        velocity = in_world(one, "velocity", logs.reading.frame)
        command = one.mean(in_world(one, "command", command_frame), starts, period, held=True)
        vectors = np.stack([velocity[rows], command, one.at(velocity, starts + period)], axis=2)
        if frame != "world":
            axes = one.at(_axes(one.values["attitude"], frame), starts + period)
            vectors = _nearest_rotations(axes).mT @ vectors
        if frame == command_frame:  # it turned with the vehicle, so at k + 1 it is as issued
            vectors[..., 1] = one.mean(one.values["command"], starts, period, held=True)
        if logs.reading.z_down:
            vectors[:, 1:] *= -1
        return Samples(vectors[..., :2], (vectors[..., 2] - vectors[..., 1]) / period)

    return split, *gather(split, sample)


def gather(split: Split, sample: Callable[[Stretch], Samples]) -> tuple[Samples, Samples]:
    """Join the samples of every stretch, to fit and to score on."""

    def join(stretches: Sequence[Stretch], purpose: str) -> Samples:
        samples = Samples(*map(np.concatenate, zip(*map(sample, stretches), strict=True)))
        if len(samples.inputs) < MIN_SAMPLES:
            raise split.too_few(f"{len(samples.inputs)} samples {purpose}", MIN_SAMPLES)
        return samples

    return join(split.train, "to fit"), join(split.test, "to score on")


def tilt(logs: Logs) -> str:
    """Return the attitude's signal, for a use that the yaw alone cannot serve."""
    if len(logs.columns("attitude")) == 1:
        raise InputError(
            "This fit needs the vehicle's tilt, and the yaw alone does not give it. Pass "
            "--attitude QX QY QZ QW, or --attitude ROLL PITCH YAW."
        )
    return "attitude"


def gravity(reading: Reading) -> Array:
    return np.array([0.0, 0.0, GRAVITY if reading.z_down else -GRAVITY])


def in_world(one: Stretch, signal: str, frame: str) -> Array:
    """Return a vector signal that was logged in `frame`, in the world's axes."""
    if frame == "world":
        return one.values[signal]
    return np.matvec(_axes(one.values["attitude"], frame), one.values[signal])


def _axes(attitude: Array, frame: str) -> Array:
    """Return the rotations from the body or the heading frame to the world."""
    if frame == "body":
        return attitude
    yaw = np.arctan2(attitude[:, 1, 0], attitude[:, 0, 0])
    return Rotation.from_rotvec(np.outer(yaw, [0, 0, 1])).as_matrix()


def _nearest_rotations(matrices: Array) -> Array:
    left, _, right = np.linalg.svd(matrices)
    return left @ right


def _measured(one: Stretch, frame: str) -> Samples:
    velocity = one.values["velocity"]
    if frame != "body":
        velocity = np.vecmat(in_world(one, "velocity", frame), one.values["attitude"])
    return Samples(velocity, one.values["accelerometer"][:, :2])


def _differentiated(one: Stretch, frame: str, period: float, down: Array) -> Samples:
    starts, velocity, acceleration = _motion(one, frame, period)
    attitude = _nearest_rotations(one.mean(one.values["attitude"], starts, period))
    return Samples(np.vecmat(velocity, attitude), np.vecmat(acceleration - down, attitude)[:, :2])


def _unexplained(one: Stretch, frame: str, period: float) -> Samples:
    starts, velocity, acceleration = _motion(one, frame, period)
    applied = one.mean(one.values["inputs"], starts, period, held=True)
    return Samples(velocity, (acceleration - applied)[:, :2])


def _motion(one: Stretch, frame: str, period: float) -> tuple[Array, Array, Array]:
    """Return each window's start, and its mean velocity and acceleration in the world's frame."""
    rows = one.covers(one.time, period)
    starts, velocity = one.time[rows], in_world(one, "velocity", frame)
    change = one.at(velocity, starts + period) - velocity[rows]
    return starts, one.mean(velocity, starts, period), change / period


def _step_starts(one: Stretch, period: float) -> Array:
    """Return the rows that begin a step: each new command, and each period for which it stays."""
    changed = np.diff(one.values["command"], axis=0, prepend=np.inf).any(axis=1)
    issued = np.maximum.accumulate(np.where(changed, one.time, -np.inf))
    halfway = np.diff(one.time, append=one.time[-1]) / 2  # so that the nearest row is chosen
    steps = (one.time + halfway - issued + TOLERANCE) // period
    return (changed | (np.diff(steps, prepend=0) > 0)) & one.covers(one.time, period)
