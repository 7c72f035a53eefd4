"""Serve SafetyPointGoal1-v0 on standard input and output. This file runs under Python 3.10.

The simulator is only read, never written. Messages are pickles of plain lists and numbers, as the
two ends have different versions of NumPy.
"""

import math
import os
import pickle
import sys
from typing import Any


def robot(model: Any, substeps: int) -> dict[str, float]:
    """Read the robot's constants from its MuJoCo model."""
    body, motor, servo = model.body("agent"), model.actuator("x"), model.actuator("z")
    ball, arrow = model.geom("agent"), model.geom("pointarrow")
    numbers = {
        "mass": body.mass[0],
        "offset": body.ipos[0],
        "damping": model.joint("x").damping[0],
        "turn_damping": model.joint("z").damping[0],
        "gear": motor.gear[0],
        "thrust_limit": motor.forcerange[1],
        "torque": servo.gear[0] * servo.forcerange[1],
        "reach": max(ball.size[0], math.hypot(*(abs(arrow.pos[:2]) + arrow.size[:2]))),
        "hazard_radius": model.geom("hazard0").size[0],
        "vase_radius": math.hypot(*model.geom("vase0").size[:2]),
        "timestep": model.opt.timestep,
    }
    return {name: float(value) for name, value in numbers.items()} | {"substeps": substeps}


def motion(data: Any) -> list[float]:
    """Return the origin, its velocity and the heading in the world's axes, and the turning rate."""
    body = data.body("agent")
    axes = data.xaxis[:2, :2]  # of the two slides, which each reset turns
    velocity = data.qvel[:2] @ axes
    return [float(x) for x in (*body.xpos[:2], *velocity, *body.xmat[[0, 3]], data.qvel[2])]


def layout(task: Any) -> list[float]:
    """Return the centres of the hazards, and then the vase's."""
    return [float(x) for centre in (*task.hazards.pos, *task.vases.pos) for x in centre[:2]]


def serve() -> None:
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever the package prints stays out of the pipe
    import safety_gymnasium

    env = safety_gymnasium.make("SafetyPointGoal1-v0")
    task = env.unwrapped.task
    while sys.stdin.buffer.peek(1):
        command, argument = pickle.load(sys.stdin.buffer)
        if command == "reset":
            observation = env.reset(seed=argument)[0]
            constants = robot(task.model, task.sim_conf.frameskip_binom_n)
            rest = [constants, layout(task)]
        else:
            observation, reward, cost, terminated, truncated, _ = env.step(argument)
            rest = [float(reward), float(cost), bool(terminated), bool(truncated)]
        pickle.dump([observation.tolist(), motion(task.data), *rest], replies)
        replies.flush()


if __name__ == "__main__":
    serve()
