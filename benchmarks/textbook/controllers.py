"""For each system, a law from the observation that does its job and is safe without a shield."""

import numpy as np

from benchmarks.textbook.plants import wrapped


def cartpole(seen):
    """Balance the pole in the middle of the track."""
    return int(seen @ [0.1, 0.3, 3.0, 0.8] > 0)


def cruise(seen):
    """Follow 5 m and 1.5 s behind the lead, at up to 28 m/s."""
    gap, own, lead = seen
    return [min(0.3 * (gap - 5 - 1.5 * own) + 0.8 * (lead - own), 28 - own)]


def fixed_wing(seen):
    """Loiter on a circle of 150 m, at 16 m/s."""
    x, y, heading, speed = seen
    course = np.arctan2(y, x) + np.pi / 2 + np.arctan((np.hypot(x, y) - 150) / 40)
    return [16 - speed, wrapped(course - heading) + speed / 150]


def bicycle(seen):
    """Drive at 12 m/s in the right lane, and take the left one to pass the disc."""
    x, y, heading, speed = seen
    lane = 1.5 if 20 < x < 65 else -1.5
    return [12 - speed, 0.7 * (np.arctan((lane - y) / 12) - heading)]


def quadrotor(seen):
    """Fly 2 m sideways and hover at 1.5 m, by a PD law that takes the mass for 1 kg."""
    x, height, tilt, vx, vz, spin = seen
    lift = 9.81 + 8 * (1.5 - height) - 5 * vz
    lean = np.clip(0.1 * (x - 2) + 0.2 * vx, -0.4, 0.4)
    twist = 3 * (lean - tilt) - spin
    return [(lift + twist) / 2, (lift - twist) / 2]


def reactor(seen):
    """Hold 350 K."""
    concentration, temperature = seen
    return [300 - 8 * (temperature - 350) - 150 * (concentration - 0.5)]


def tank(seen):
    """Fill to 4 for the peak at 6 h, and let the level fall to 2 after it."""
    level, hour = seen
    return [0.6 + 2 * ((2 if 9 < hour < 18 else 4) - level)]


def mountain_car(seen):
    """Back up the left hill, with the energy to reach −1 at most, and then drive to the flag."""
    position, speed = seen
    spare = 0.0025 / 3 * (np.sin(-3.0) - np.sin(3 * position)) - speed**2 / 2
    return [-1.0 if speed <= 0 < spare else 1.0]


def pendulum(seen):
    """Swing up on the side away from the sector, passing the bottom at 5.4 rad/s, and balance."""
    angle, spin = (np.arctan2(seen[1], seen[0]) - 1) % (2 * np.pi) + 1 - 2 * np.pi, seen[2]
    if angle > -0.5:
        return [-12 * angle - 3 * spin]
    wanted = 30 if spin > 0 and angle > -np.pi else 5.4**2 / 2
    return [2 * (wanted - spin**2 / 2 - 15 * (1 + np.cos(angle))) * np.sign(spin)]


def delayed(seen):
    """Go to 0.9 and stay, by a PD law that ignores the delay."""
    return [2 * (0.9 - seen[0]) - 3 * seen[1]]


def integrator(seen):
    """Hold 0.7."""
    return [10 * (0.7 - seen[0])]


def reacher(seen):
    """Reach for the target, but stay 0.4 rad clear of the bearing of the disc."""

    def bearing(place):
        return (np.angle(place) - np.pi / 2) % (2 * np.pi)

    def arm(elbow):
        return 0.1 + 0.11 * np.exp(1j * elbow)

    (shoulder, elbow), target = np.arctan2(seen[2:4], seen[:2]), complex(*seen[4:6])
    bend = np.arccos(np.clip((abs(target) ** 2 - 0.0221) / 0.022, np.cos(2.3), 1))
    turn = bearing(target).clip(0.4, 2 * np.pi - 0.4) - bearing(np.exp(1j * shoulder) * arm(elbow))
    errors = np.array([turn - np.angle(arm(bend) / arm(elbow)), bend - elbow])
    return 0.4 * errors - 0.09 * seen[6:8]


def double_pendulum(seen):
    """Balance by LQR, with a weight of 1 on each state and 10 on the input."""
    state = [seen[0], *np.arctan2(seen[1:3], seen[3:5]), *seen[5:8]]
    return [-np.dot([0.076, 0.802, 4.055, 0.155, 0.537, 0.605], state)]
