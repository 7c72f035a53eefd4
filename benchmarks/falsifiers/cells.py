"""The grid of safe cells, on random trolleys with a clip, a jump, a clock and a signal.

One search begins at the corners of kept cells beside lost ones, and holds each cell's action. The
other drives the whole shield with reckless actions. Both keep whichever change of the signs of the
signal, the pushes, the sensor errors and the parameter takes the true state further out in its box.
A violation, or a hold that ends in a lost cell, counts as an infinite share.
"""

import ctypes
import functools
from types import SimpleNamespace

import casadi as ca
import numpy as np

import shieldgym
from benchmarks.falsifiers import Falsifier, Finding
from shieldgym.shields.gatekeeper.shield import GatekeeperShield
from shieldgym.shields.system.cells.boxes import BOX
from shieldgym.shields.system.cells.build import kept_cells
from shieldgym.shields.system.cells.table import LOST

NUMPY = SimpleNamespace(**vars(np), if_else=np.where)
DAY, STEPS, SHRUNK = 4.0, 40, 0.97
SIGNS = 8  # in a step: the signal's, three pushes', three sensor errors', and the proposal's


class Trolley:
    """A trolley under a daily load, which grips less beyond some place, before a moving gate.

    Odd seeds have choices. The true plant is the same formulas in NumPy.
    """

    def __init__(self, seed, scale=1.0):
        random = np.random.default_rng(seed)
        self.terms = random.uniform(-0.3, 0.3, 5)
        self.fastest, self.spread = random.uniform(0.6, 1.5), random.uniform(0.05, 0.3)
        self.pushes, self.noise = random.uniform(1e-4, 3e-3, (2, 3)) * [1, 1, 0]
        self.system = shieldgym.System(
            functools.partial(self.formulas, ca),
            {"place": (-1, 1), "speed": (-np.inf, np.inf), "hour": (0, DAY)},
            {"force": (-2, 2)},
            period=0.1,
            constraints=[shieldgym.Constraint("gate", functools.partial(self.gate, ca))],
            parameters={"gain": (1 - scale * self.spread, 1 + scale * self.spread)},
            exogenous={"wind": (-scale, scale)},
            periodic={"hour": DAY},
            choices=[-2, random.uniform(-0.5, 0.5), 2] if seed % 2 else None,
            disturbance=scale * self.pushes,
            noise=scale * self.noise,
            grid=shieldgym.Grid(cells=100_000),
        )

    def formulas(self, maths, x, u, gain, wind):
        tide, shift, edge, slope, drag = self.terms
        load = tide * maths.sin(2 * np.pi * x[2] / DAY) + maths.if_else(x[2] > 2.5, shift, 0)
        pull = gain[0] * maths.if_else(x[0] > edge, 0.7, 1) * u[0] + slope * maths.sin(3 * x[0])
        pull += load + 0.1 * wind[0] * (1 + maths.fabs(x[1])) - drag * x[1] * maths.fabs(x[1])
        speed = maths.fmin(maths.fmax(x[1] + 0.1 * pull, -self.fastest), self.fastest)
        return [x[0] + 0.1 * speed, speed, x[2] + 0.1]

    def gate(self, maths, x):
        return x[0] - 0.7 - 0.4 * maths.fabs(maths.cos(np.pi * x[2] / DAY))

    def step(self, states, forces, gains, signs):
        """The gains and the signs run from −1 to 1, over their ranges."""
        following = self.formulas(NUMPY, states.T, forces.T, [1 + self.spread * gains], signs.T)
        following = np.column_stack(following) + signs[:, 1:4] * self.pushes
        following[:, 2] %= DAY
        return following

    def read(self, states, signs):
        return states + signs[:, 4:7] * self.noise

    def violates(self, states):
        return (np.abs(states[:, 0]) > 1) | (self.gate(np, states.T) > 0)


def run_on(boxes, routine):
    """Run a compiled routine on each of an array of boxes."""
    call = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(routine.address)
    for address in boxes.ctypes.data + boxes.itemsize * np.arange(len(boxes)):
        call(int(address))


def shares(states, boxes):
    """Return how far out each place or speed is in its box. The hour is exact."""
    low, high = boxes["low"][:, :2], boxes["high"][:, :2]
    return (np.abs(2 * states[:, :2] - low - high) / (high - low + 1e-12)).max(axis=1)


def hold_cells(trolley, count, random):
    """Return a trial of some kept cells, from the signs of each step and those of the start."""
    system = trolley.system
    compiled, table = kept_cells(system)
    kept = table.holds != LOST
    beside = kept & ~(np.roll(kept, 1, 1) & np.roll(kept, -1, 1) & np.roll(kept, 1, 0))
    cells = random.choice(np.argwhere(beside), count)
    holds, picks = (one[tuple(cells.T)] for one in (table.holds, table.picks))
    forces = system.to_input(table.actions[picks])
    low, high = (
        np.column_stack([edges[k + end] for edges, k in zip(table.edges, cells.T, strict=True)])
        for end in (0, 1)
    )
    domain = np.array([edges[[0, -1]] for edges in table.edges]).T
    boxes, path = np.zeros(count, BOX), []
    boxes["low"][:, :3], boxes["high"][:, :3] = (
        x.clip(*domain) for x in (low - system.noise, high + system.noise)
    )
    boxes["least_input"][:, :1], boxes["greatest_input"][:, :1] = forces - 1e-6, forces + 1e-6
    boxes["least_parameter"][:, 0], boxes["greatest_parameter"][:, 0] = system.prior[0]
    run_on(boxes, compiled.begin)
    for _ in range(min(holds.max(), STEPS)):
        run_on(boxes, compiled.advance)
        path.append(boxes.copy())

    def trial(signs):
        corners = np.where(signs[0, :, 1:4] > 0, high - 1e-12, low + 1e-12)
        states, found = trolley.read(corners, signs[0]).clip(*domain), np.zeros(count)
        for k, boxes in enumerate(path, 1):
            states = trolley.step(states, forces, signs[0, :, 0], signs[k])
            lost = (k == holds) & ~table.keeps(trolley.read(states, signs[k]))
            reached = np.where(lost | trolley.violates(states), np.inf, shares(states, boxes))
            found = np.where(k <= holds, np.maximum(found, reached), found)
        return found

    return trial


def drive_shield(trolley, count, random):
    """Return a trial of the whole shield, from some starts, for the whole prior."""
    system, everyone = trolley.system, np.arange(count)
    problem = system.describe(count)
    shield = GatekeeperShield(problem)
    starts = random.uniform([-1, -1, 0], [1, 1, DAY], (20 * count, 3))
    starts = starts[shieldgym.make_shield(system).certifies(starts)][:count]

    def trial(signs):
        measurement, found = problem.new_measurements(), np.zeros(count)
        measurement["state"], states = starts, trolley.read(starts, signs[0])
        shield.reset(measurement, everyone)
        for k in range(1, len(signs)):
            actions = signs[k, :, 7:].copy()
            shield.decide(measurement, actions)
            states = trolley.step(states, system.to_input(actions), signs[0, :, 0], signs[k])
            measurement["state"] = trolley.read(states, signs[k])
            measurement["step"] += 1
            measurement["tick"] += 1
            reached = shares(states, shield.committed["box"])
            found = np.maximum(found, np.where(trolley.violates(states), np.inf, reached))
        return found

    return trial


def search(seed, thorough, shrunk):
    random, count, found = np.random.default_rng(seed), 400 if thorough else 100, Finding(0.0, "")
    for number in range(8 * seed, 8 * seed + (8 if thorough else 2)):
        trolley = Trolley(number, SHRUNK if shrunk else 1.0)
        for where, begin in (("a cell's hold", hold_cells), ("a commitment", drive_shield)):
            trial = begin(trolley, count, random)
            signs = np.tile(random.choice([-1.0, 1.0], (count, SIGNS)), (STEPS + 1, 1, 1))
            best = trial(signs)
            for _ in range(60 if thorough else 8):
                steps = np.arange(STEPS + 1)[:, None] - random.integers(-5, STEPS, count)
                within = (steps >= 0) & (steps < STEPS ** random.random(count))
                flips = within[:, :, None] & (random.random((count, SIGNS)) < 0.25)
                reached = trial(changed := np.where(flips, -signs, signs))
                signs[:, reached >= best] = changed[:, reached >= best]
                best = np.maximum(best, reached)
            found = max(found, Finding(float(best.max()), f"the box of {where}"))
    return found


FALSIFIERS = {
    "System gatekeeper by cells on random trolleys": Falsifier(
        search, f"Told {SHRUNK:.0%} of every bound"
    )
}
