"""One physics step of each of MuJoCo's integrators."""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np
from mujoco import mjtIntegrator

from shieldgym.mjcf import rotations
from shieldgym.mjcf.elimination import solve
from shieldgym.mjcf.forces import Forces
from shieldgym.mjcf.robot import Robot, disabled
from shieldgym.mjcf.rotations import SX, constant


class Motion(NamedTuple):
    """The way from the start of an environment step to a moment within it.

    A free joint's travel and linear velocity are in the heading frame of the start, so that they
    do not depend on its yaw. Its rotation is in `turns`, as a quaternion from the start.
    """

    positions: SX
    turns: dict[int, SX]
    velocities: SX

    def advanced(self, time: float, velocities: SX, accelerations: SX) -> "Motion":
        steps, turns = time * velocities, {}
        for place, turn in self.turns.items():
            turns[place] = rotations.turned(turn, steps[place + 3 : place + 6])
            steps[place + 3 : place + 6] = 0.0
        return Motion(self.positions + steps, turns, self.velocities + time * accelerations)


def euler(start: Motion, step: float, accelerate: Callable[[Motion], SX]) -> list[Motion]:
    """The implicit integrators take this step too, with another acceleration."""
    accelerations = accelerate(start)
    return [start.advanced(step, start.velocities + step * accelerations, accelerations)]


def runge_kutta(start: Motion, step: float, accelerate: Callable[[Motion], SX]) -> list[Motion]:
    """Return the three inner stages, and the result. Rotations follow Munthe-Kaas's method."""
    stages, rates, slopes = [start], [start.velocities], [accelerate(start)]
    for time in (step / 2, step / 2, step):
        stages.append(stage := start.advanced(time, rates[-1], slopes[-1]))
        rate = ca.SX(stage.velocities)
        for spin in (slice(place + 3, place + 6) for place in start.turns):
            rate[spin] = rotations.vector_rate(time * rates[-1][spin], rate[spin])
        rates.append(rate)
        slopes.append(accelerate(stage))
    sums = (a + 2 * (b + c) + d for a, b, c, d in (rates, slopes))
    return [*stages[1:], start.advanced(step / 6, *sums)]


def acceleration(robot: Robot, forces: Forces) -> ca.Function:
    """Return the integrator's acceleration, from the parts of a `Motion`, inputs and parameters."""
    added = forces.armature - robot.model.opt.timestep * _implicit_slopes(robot, forces)
    pull = forces.total - added @ (forces.axes.T @ forces.fall)
    result = forces.fall + forces.axes @ solve(
        forces.inertia + added, pull, forces.links.parallel()
    )
    velocities = ca.SX.sym("v", robot.size)
    result = ca.substitute(result, forces.velocities, forces.axes.T @ velocities)
    symbols = [forces.positions, *forces.turns.values(), velocities]
    return ca.Function(
        "acceleration", [*symbols, forces.inputs, forces.parameters], [result], {"cse": True}
    )


def _implicit_slopes(robot: Robot, forces: Forces) -> SX:
    """Return the derivative, by the velocities, of the forces that are integrated implicitly."""
    model, integrator = robot.model, mjtIntegrator(robot.model.opt.integrator)

    def slopes(force: SX) -> SX:
        return ca.densify(ca.jacobian(force, forces.velocities))

    if integrator in (mjtIntegrator.mjINT_EULER, mjtIntegrator.mjINT_RK4):
        damped = integrator == mjtIntegrator.mjINT_EULER and not disabled(model, "EULERDAMP")
        return slopes(forces.damping) * float(damped)
    applied = slopes(forces.damping + forces.servos)
    if integrator == mjtIntegrator.mjINT_IMPLICIT:
        return applied - slopes(forces.bias)
    trees = model.dof_treeid[robot.dofs]
    lone = np.isin(trees, trees[robot.free_places]) & (model.tree_dofnum[trees] == 6)
    alone = constant(np.outer(lone, lone))  # a rigid body on a free joint is fully implicit
    return alone * (applied - slopes(forces.bias)) + (1 - alone) * ca.tril2symm(ca.tril(applied))
