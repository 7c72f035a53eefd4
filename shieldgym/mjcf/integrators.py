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
from shieldgym.models.symbolic.splitting import split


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


def euler(start: Motion, step: float, next_velocities: Callable[[Motion], SX]) -> list[Motion]:
    """The implicit integrators take this step too, with other velocities."""
    velocities = next_velocities(start)
    return [start.advanced(step, velocities, 0.0)._replace(velocities=velocities)]


def runge_kutta(start: Motion, step: float, accelerate: Callable[[Motion], SX]) -> list[Motion]:
    """Return the three inner stages, and the result. Rotations follow Munthe-Kaas's method."""
    stages, speeds, slopes = [start], [start.velocities], [accelerate(start)]
    for time in (step / 2, step / 2, step):
        stages.append(stage := start.advanced(time, speeds[-1], slopes[-1]))
        rate = ca.SX(stage.velocities)
        for spin in (slice(place + 3, place + 6) for place in start.turns):
            rate[spin] = rotations.vector_rate(time * speeds[-1][spin], rate[spin])
        speeds.append(rate)
        slopes.append(accelerate(stage))
    sums = (a + 2 * (b + c) + d for a, b, c, d in (speeds, slopes))
    return [*stages[1:], start.advanced(step / 6, *sums)]


def rates(robot: Robot, forces: Forces) -> ca.Function:
    """Return what `runge_kutta` or `euler` calls, of a `Motion`'s parts, inputs and parameters."""
    options, velocities = robot.model.opt, ca.SX.sym("v", robot.size)
    added = forces.armature - options.timestep * _implicit_slopes(robot, forces)
    matrix, parallel = forces.inertia + added, forces.links.parallel()
    staged = options.integrator == mjtIntegrator.mjINT_RK4
    if not (staged or robot.free_places) and ca.depends_on(forces.servos, forces.velocities):
        # A stiff servo takes away most of a speed. Written as the speed less that, a bound on
        # its error would grow at each step. So the share that is kept is worked out first.
        jumps = options.integrator != mjtIntegrator.mjINT_EULER
        rest, slopes = split(forces.driven, forces.velocities, jumps)
        pulls = [forces.load + rest, *ca.horzsplit(slopes)]
        push, *drags = (options.timestep * solve(matrix, one, parallel) for one in pulls)
        result = (ca.SX.eye(robot.size) + ca.horzcat(*drags)) @ forces.velocities + push
    else:
        pull = forces.total - added @ (forces.axes.T @ forces.fall)
        result = forces.fall + forces.axes @ solve(matrix, pull, parallel)
        result = result if staged else velocities + options.timestep * result
    result = ca.substitute(result, forces.velocities, forces.axes.T @ velocities)
    symbols = [forces.positions, *forces.turns.values(), velocities]
    return ca.Function(
        "rates", [*symbols, forces.inputs, forces.parameters], [result], {"cse": True}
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
