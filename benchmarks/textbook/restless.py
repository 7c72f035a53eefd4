"""Systems of more than four states that cannot rest, each with a backup and an `invariant`."""

import math

import casadi as ca

from shieldgym import Constraint, System

FREE, TURN = (-math.inf, math.inf), 2 * math.pi


def loiter(wind=0.5, **changes):
    """An aircraft under a ceiling and inside a fence. Its backup is an orbit of 80 m."""

    def step(x, u, wind):
        east, north = x[3] * ca.cos(x[2]) + wind[0], x[3] * ca.sin(x[2]) + wind[1]
        return x + 0.2 * ca.vertcat(east, north, u[1], u[0], u[2])

    def errors(x):
        """Return the radius, and the sine and the cosine of the heading from the orbit's."""
        radius, sine, cosine = ca.sqrt(x[0] ** 2 + x[1] ** 2 + 1), ca.sin(x[2]), ca.cos(x[2])
        return (
            radius,
            (x[0] * cosine + x[1] * sine) / radius,
            (x[0] * sine - x[1] * cosine) / radius,
        )

    def backup(x):
        radius, outwards, along = errors(x)
        turn = 0.19 * along + 0.6 * outwards + 0.2 * ca.tanh((radius - 80) / 30)
        return [15 - x[3], turn, 0.2 * (100 - x[4])]

    def near_orbit(x):
        radius, _, along = errors(x)
        return [
            (radius - 80) ** 2 - 20**2,
            0.9 - along,
            (x[3] - 15) ** 2 - 1,
            (x[4] - 100) ** 2 - 100,
        ]

    arguments = {
        "states": {"x": FREE, "y": FREE, "heading": FREE, "speed": (12, 20), "height": (50, 150)},
        "inputs": {"acceleration": (-2, 2), "turn": (-0.5, 0.5), "climb": (-3, 3)},
        "exogenous": {"wind_x": (-wind, wind), "wind_y": (-wind, wind)},
        "periodic": {"heading": TURN},
        "constraints": [Constraint("fence", lambda x: x[0] ** 2 + x[1] ** 2 - 200**2)],
        "backup": backup,
        "invariant": [Constraint("near the orbit", near_orbit)],
    }
    return System(step, period=0.2, **arguments | changes)


def convoy(scale=1.0, **changes):
    """Two lorries of unknown load follow a car along a road on which nobody may stop."""

    def step(x, u, grip, lead):
        speeds = [0.5 * (20 - x[1]) + lead[0], grip[0] * u[0], grip[0] * u[1]]
        return x + 0.1 * ca.vertcat(x[1], *speeds, x[1] - x[2], x[2] - x[3])

    def backup(x):
        return [0.5 * (x[4 + k] - 20) + 1.5 * (x[1 + k] - x[2 + k]) for k in range(2)]

    def in_step(x):
        return ca.sumsqr((x[1:] - 20) / ca.DM([2.5, 3, 3, 4, 4])) - 1

    arguments = {
        "states": {"place": FREE}
        | dict.fromkeys(["lead_speed", "first_speed", "second_speed"], (10, 30))
        | dict.fromkeys(["first_gap", "second_gap"], (5, 60)),
        "inputs": {"first": (-4, 3), "second": (-4, 3)},
        "parameters": {"grip": (1 - 0.2 * scale, 1 + 0.2 * scale)},
        "exogenous": {"lead": (-0.3 * scale, 0.3 * scale)},
        "disturbance": [0, 0, 0.005 * scale, 0.005 * scale, 0, 0],
        "noise": 0.01 * scale,
        "backup": backup,
        "invariant": [Constraint("in step", in_step)],
    }
    return System(step, period=0.1, **arguments | changes)


def yard(**changes):
    """A car with a slow steering wheel in a round yard. Its backup brakes until its speed clips."""

    def step(x, u, slip):
        sine, cosine, travel = ca.sin(x[2]), ca.cos(x[2]), 0.1 * x[3]
        return [
            x[0] + travel * (cosine - slip[0] * sine),
            x[1] + travel * (sine + slip[0] * cosine),
            x[2] + travel * ca.tan(x[4]) / 2.7,
            ca.fmax(x[3] + 0.1 * u[0], 0),
            0.7 * x[4] + 0.3 * u[1],
        ]

    def parked(x):
        return [x[3] - 0.5, x[0] ** 2 + x[1] ** 2 - 29.5**2]

    arguments = {
        "states": {"x": FREE, "y": FREE, "heading": FREE, "speed": (0, 10), "wheel": (-0.6, 0.6)},
        "inputs": {"acceleration": (-6, 3), "steering": (-0.5, 0.5)},
        "exogenous": {"slip": (-0.01, 0.01)},
        "periodic": {"heading": TURN},
        "constraints": [Constraint("wall", lambda x: x[0] ** 2 + x[1] ** 2 - 30**2)],
        "backup": lambda x: [-6, 0],
        "invariant": [Constraint("parked", parked)],
    }
    return System(step, period=0.1, **arguments | changes)
