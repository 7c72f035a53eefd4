"""Textbook systems, each described as a new user would: no tuning, and no limit that is not asked.

Steps are explicit Euler unless the environment has another integrator.
"""

import math

import casadi as ca

from shieldgym import Constraint, System, runge_kutta

FREE, TURN = (-math.inf, math.inf), 2 * math.pi


def clip(value, low, high):
    return ca.fmin(ca.fmax(value, low), high)


def cartpole():
    """Gymnasium's CartPole-v1, with its two actions and its own limits."""

    def step(x, u):
        sine, cosine = ca.sin(x[2]), ca.cos(x[2])
        push = (u[0] + 0.05 * x[3] ** 2 * sine) / 1.1
        swing = (9.8 * sine - cosine * push) / (0.5 * (4 / 3 - 0.1 * cosine**2 / 1.1))
        return x + 0.02 * ca.vertcat(x[1], push - 0.05 * swing * cosine / 1.1, x[3], swing)

    tilt = math.radians(12)
    return System(
        step,
        states={"cart": (-2.4, 2.4), "speed": FREE, "pole": (-tilt, tilt), "spin": FREE},
        inputs={"force": (-10, 10)},
        choices=[[-10.0], [10.0]],
        period=0.02,
        noise=1e-6,  # observations are float32
    )


def cruise():
    """Follow a car that may brake or speed up at any time."""

    def step(x, u, d):
        gap = x[0] + 0.1 * (x[2] - x[1])
        return [gap, clip(x[1] + 0.1 * u[0], 0, 30), clip(x[2] + 0.1 * d[0], 0, 30)]

    return System(
        step,
        states={"gap": (2, math.inf), "speed": (0, 30), "lead_speed": (0, 30)},
        inputs={"acceleration": (-6, 2)},
        exogenous={"lead": (-3, 2)},
        period=0.1,
    )


def fixed_wing():
    """An aircraft that cannot stop, in a wind and inside a fence."""

    def step(x, u, wind):
        east, north = x[3] * ca.cos(x[2]) + wind[0], x[3] * ca.sin(x[2]) + wind[1]
        return x + 0.2 * ca.vertcat(east, north, u[1], u[0])

    return System(
        step,
        states={"x": FREE, "y": FREE, "heading": FREE, "speed": (12, 20)},
        inputs={"acceleration": (-2, 2), "turn": (-0.5, 0.5)},
        exogenous={"wind_x": (-1, 1), "wind_y": (-1, 1)},
        periodic={"heading": TURN},
        constraints=[Constraint("fence", lambda x: x[0] ** 2 + x[1] ** 2 - 200**2)],
        period=0.2,
    )


def bicycle():
    """A car on a road with an obstacle. It slips sideways, and does not reverse."""

    def step(x, u, slip):
        sine, cosine, travel = ca.sin(x[2]), ca.cos(x[2]), 0.1 * x[3]
        return [
            x[0] + travel * (cosine - slip[0] * sine),
            x[1] + travel * (sine + slip[0] * cosine),
            x[2] + travel * ca.tan(u[1]) / 2.7,
            ca.fmax(x[3] + 0.1 * u[0], 0),
        ]

    return System(
        step,
        states={"x": FREE, "y": (-3, 3), "heading": FREE, "speed": (0, 15)},
        inputs={"acceleration": (-6, 3), "steering": (-0.5, 0.5)},
        exogenous={"slip": (-0.005, 0.005)},
        periodic={"heading": TURN},
        constraints=[Constraint("disc", lambda x: 2**2 - (x[0] - 60) ** 2 - (x[1] + 1.5) ** 2)],
        period=0.1,
    )


def quadrotor():
    """A planar quadrotor whose mass is known to 30%."""

    def step(x, u, mass):
        lift = (u[0] + u[1]) / mass[0]
        pulls = [-lift * ca.sin(x[2]), lift * ca.cos(x[2]) - 9.81, 10 * (u[0] - u[1])]
        return x + 0.05 * ca.vertcat(x[3:], *pulls)

    return System(
        step,
        states={"x": FREE, "height": (0, 3), "tilt": (-1, 1), "vx": FREE, "vz": FREE, "spin": FREE},
        inputs={"right": (0, 10), "left": (0, 10)},
        parameters={"mass": (0.7, 1.3)},
        disturbance=[0, 0, 0, 0.001, 0.001, 0.001],
        equilibrium=[0, 1.5, 0, 0, 0, 0],
        period=0.05,
    )


def reactor():
    """A stirred tank with an exothermic reaction and an uncertain feed. Rates are per minute."""

    def rates(x, u, feed):
        reaction = 7.2e10 * ca.exp(-8750 / x[1]) * x[0]
        heating = 350 + feed[1] - x[1] + 209.205 * reaction + 2.09205 * (u[0] - x[1])
        return [1 + feed[0] - x[0] - reaction, heating]

    return System(
        runge_kutta(rates, period=0.02, substeps=2),
        states={"concentration": FREE, "temperature": (300, 370)},
        inputs={"coolant": (280, 320)},
        exogenous={"feed_concentration": (-0.05, 0.05), "feed_temperature": (-5, 5)},
        period=1.2,
    )


def tank():
    """A water tank whose pump cannot meet the day's peak demand. Rates are per hour."""

    def step(x, u):
        demand = 0.6 + 0.5 * ca.sin(TURN * x[1] / 24)
        return [x[0] + 0.25 * (u[0] - demand), x[1] + 0.25]

    return System(
        step,
        states={"level": (1, 5), "hour": (0, 24)},
        inputs={"pump": (0, 1)},
        periodic={"hour": 24},
        disturbance=[0.002, 0],
        period=900,
    )


def mountain_car():
    """Gymnasium's MountainCarContinuous-v0, which must not touch the wall at −1.2."""

    def step(x, u):
        speed = clip(x[1] + 0.0015 * u[0] - 0.0025 * ca.cos(3 * x[0]), -0.07, 0.07)
        return [ca.fmin(x[0] + speed, 0.6), speed]

    return System(
        step,
        states={"position": (-1.1999, math.inf), "speed": FREE},
        inputs={"force": (-1, 1)},
        disturbance=[2e-7, 2e-8],  # it computes in float32
        noise=[1e-7, 1e-8],
        period=1 / 30,
    )


def _swing(x, u, gravity=(10.0,)):
    spin = x[1] + 0.05 * (1.5 * gravity[0] * ca.sin(x[0]) + 3 * u[0])
    return [x[0] + 0.05 * spin, spin]


def _read_pendulum(env, seen):
    return [math.atan2(seen[1], seen[0]), seen[2]]


def pendulum():
    """Gymnasium's Pendulum-v1, kept out of the sector from 0.8 to 1.2 rad."""
    return System(
        lambda x, u: _swing(x, u),
        states={"angle": FREE, "spin": (-6, 6)},
        inputs={"torque": (-2, 2)},
        periodic={"angle": TURN},
        constraints=[Constraint("sector", lambda x: ca.cos(x[0] - 1) - math.cos(0.2))],
        disturbance=1e-6,
        noise=1e-6,
        read_state=_read_pendulum,
        period=0.05,
    )


def delayed():
    """A double integrator whose input acts one step late."""
    return System(
        lambda x, u: [x[0] + 0.05 * x[1], x[1] + 0.05 * x[2], u[0]],
        states={"position": (-1, 1), "speed": FREE, "pending": FREE},
        inputs={"push": (-1, 1)},
        disturbance=[0, 0.001, 0],
        period=0.05,
    )


def integrator():
    """A single integrator whose disturbance is 80% of its input's authority."""
    return System(
        lambda x, u: x + 0.1 * u,
        states={"position": (-1, 1)},
        inputs={"push": (-1, 1)},
        disturbance=0.08,
        period=0.1,
    )


def reacher():
    """Gymnasium's Reacher-v5, whose fingertip keeps out of a disc. The elbow avoids its stop."""
    link, tip, own = 0.035604716741, 0.004188790205, 3.917566039e-5  # masses, a link's inertia
    fore = own + link * 0.05**2 + 1.675516e-7 + tip * 0.11**2
    upper, cross = own + link * 0.05**2 + (link + tip) * 0.1**2, 0.1 * (link * 0.05 + tip * 0.11)

    def rates(x, u):
        sine, cosine = cross * ca.sin(x[1]), cross * ca.cos(x[1])
        a, b, c = 1 + upper + fore + 2 * cosine, fore + cosine, 1 + fore
        first = 200 * u[0] - x[2] + sine * x[3] * (2 * x[2] + x[3])
        second = 200 * u[1] - x[3] - sine * x[2] ** 2
        scale = 1 / (a * c - b**2)
        return [x[2], x[3], scale * (c * first - b * second), scale * (a * second - b * first)]

    def disc(x):
        east = 0.1 * ca.cos(x[0]) + 0.11 * ca.cos(x[0] + x[1])
        north = 0.1 * ca.sin(x[0]) + 0.11 * ca.sin(x[0] + x[1])
        return 0.05**2 - east**2 - (north - 0.19) ** 2

    return System(
        runge_kutta(rates, period=0.02, substeps=2),
        states={"shoulder": FREE, "elbow": (-2.5, 2.5), "shoulder_spin": FREE, "elbow_spin": FREE},
        inputs={"shoulder_torque": (-1, 1), "elbow_torque": (-1, 1)},
        periodic={"shoulder": TURN},
        constraints=[Constraint("disc", disc)],
        disturbance=1e-6,
        read_state=lambda env, seen: [*map(math.atan2, seen[2:4], seen[:2]), *seen[6:8]],
        period=0.02,
    )


def double_pendulum():
    """Gymnasium's InvertedDoublePendulum-v5, with its tip above 1 m and its cart off the stops."""
    cart, pole, own = 10.471975511966, 4.198738581523, 0.15497066975  # masses, a pole's inertia

    def rates(x, u):
        one, two, first, second = x[1], x[1] + x[2], x[4], x[4] + x[5]  # from the vertical
        a, b, c = 0.9 * pole * ca.cos(one), 0.3 * pole * ca.cos(two), 0.18 * pole * ca.cos(x[2])
        p, q, r = 0.9 * pole * ca.sin(one), 0.3 * pole * ca.sin(two), 0.18 * pole * ca.sin(x[2])
        mass = [[cart + 2 * pole, a, b], [a, own + 0.45 * pole, c], [b, c, own + 0.09 * pole]]
        forces = ca.vertcat(
            500 * u[0] - 0.05 * x[3] + p * first**2 + q * second**2,
            9.81 * p + r * second**2 - 0.05 * (x[4] - x[5]),
            9.81 * q - r * first**2 - 0.05 * x[5],
        )
        pulls = ca.solve(ca.blockcat(mass), forces)
        return ca.vertcat(x[3:], pulls[0], pulls[1], pulls[2] - pulls[1])

    return System(
        runge_kutta(rates, period=0.05, substeps=5),
        states={"cart": (-0.95, 0.95)}
        | dict.fromkeys(["hip", "knee", "speed", "hip_spin", "knee_spin"], FREE),
        inputs={"push": (-1, 1)},
        constraints=[Constraint("tip", lambda x: 1 - 0.6 * (ca.cos(x[1]) + ca.cos(x[1] + x[2])))],
        disturbance=2e-6,  # its gravity leans by a millionth
        read_state=lambda env, seen: env.unwrapped.state_vector(),  # `seen` clips the speeds
        period=0.05,
    )


def double_integrator(share):
    """A double integrator whose disturbance is this share of its input's authority."""
    return System(
        lambda x, u: [x[0] + 0.05 * x[1], x[1] + 0.05 * u[0]],
        states={"position": (-1, 1), "speed": FREE},
        inputs={"push": (-1, 1)},
        disturbance=[0, 0.05 * share],
        period=0.05,
    )


def wide_pendulum():
    """Pendulum-v1 under an unknown gravity, with limits far beyond where it can be held still."""
    return System(
        _swing,
        states={"angle": (-1.5, 1.5), "spin": (-6, 6)},
        inputs={"torque": (-2, 2)},
        parameters={"gravity": (6, 14)},
        disturbance=1e-6,
        noise=1e-6,
        read_state=_read_pendulum,
        period=0.05,
    )
