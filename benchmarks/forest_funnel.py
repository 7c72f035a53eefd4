"""Calibrate the forest's tube from flights, and check it on others.

    python benchmarks/forest_funnel.py [--write]

Each trial shakes a vehicle, gives it one more command, and then runs the gatekeeper's own backup.
The commands are random, or searched for. Without --write, the stored funnel is only checked.
"""

import itertools
import json
import sys

import numpy as np
from scipy.optimize import linprog

import shieldgym
from shieldgym.jit import kernel
from shieldgym.shields.forest import funnel as forest_funnel
from shieldgym.shields.forest import tube
from shieldgym.shields.forest.funnel import ACTIVITIES, HOLD, MOTIONS, STAGES, Funnel
from shieldgym.shields.forest.tube import anchor, follow, track

BATCH, SHAKING, HOLDING, LONG_HOLDING = 256, 14, 24, 300
FITTING_ROUNDS, CHECKING_ROUNDS = 4, 2
FITTING_SEARCHES, CHECKING_SEARCHES, CROWD, ELITE, GENERATIONS = 21, 7, 128, 24, 90
SHARPENED = 12
PHASES = (SHAKING - 1, 1, 4, STAGES - 1)  # steps before the anchor, at it, soon after, and later
FACTOR, FLOOR = 1.3, 0.003  # the fitted radii are multiplied by the one, and the other is added
COVERS = {
    "least_drag": 0.1,
    "most_drag": 0.3,
    "disturbance_bound": 0.1,
    "position_noise": 0.006,
    "velocity_noise": 0.02,
    "force_noise": 0.04,
}
SCRATCH = np.zeros(4)
BLANK = Funnel(np.zeros((STAGES, 2, len(MOTIONS))), np.zeros((STAGES, len(ACTIVITIES))), COVERS)


@kernel
def commit(constants, measurements, sets, actions, nodes, scratch):
    for i in range(len(nodes)):
        anchor(constants[0], scratch, measurements[i], sets[i], nodes[i])
        follow(constants[0], scratch, nodes[i], actions[i], scratch, False)


@kernel
def hold(constants, measurements, nodes, out):
    for i in range(len(nodes)):
        track(constants[0], nodes[i], out[i], True, measurements[i], out[i])


def shakes(generator):
    """Return actions of shape (steps, BATCH, 4), from nothing to square waves between corners."""
    draws = generator.uniform(-1, 1, (SHAKING, BATCH, 4))
    draws = np.where(generator.random((BATCH, 1)) < 0.5, np.sign(draws), draws)
    steps = np.arange(SHAKING)[:, None]
    changes = generator.random((SHAKING, BATCH)) < generator.choice([0.1, 0.3, 1.0], BATCH)
    changes[-1] |= generator.random(BATCH) < 0.5
    held = draws[np.maximum.accumulate(steps * changes), np.arange(BATCH)]
    flips = (steps + generator.integers(0, 12, BATCH)) // generator.integers(1, 7, BATCH) % 2
    waves = draws[0] * (1 - 2 * flips)[..., None]
    actions = np.where(generator.random((BATCH, 1)) < 0.25, waves, held)
    actions *= generator.random((BATCH, 4)) < 0.85
    actions[:-1] *= generator.choice([0.0, 0.1, 0.4, 1.0, 1.0, 1.0], (BATCH, 1))
    actions[-1] *= generator.choice([0.0, 0.1, 0.4, 1.0, 1.0, 1.0], (BATCH, 1))
    return actions


def trials(rounds, seed):
    """Return each trial's node, and its measured offsets after each step, padded with the last."""
    generator, found, paths = np.random.default_rng(seed), [], []
    noises = {name: most for name, most in COVERS.items() if "drag" not in name}
    drags = (COVERS["least_drag"], COVERS["most_drag"], None)
    for disturbance, drag in itertools.product(("random", "adversarial"), drags):
        scenario = {"base": "short", "drag": drag, "goal_radius": 1e-9, **noises}
        envs = shieldgym.make_vec(
            "Forest-v0", BATCH, scenario=scenario, disturbance=disturbance, max_episode_steps=-1
        )
        base, nodes = envs.unwrapped, np.zeros(BATCH, tube.NODE)
        constants, sets = tube.ForestTube(base.problem, BLANK).constants, envs.estimator.sets
        for k in range(rounds):
            envs.reset(seed=int(generator.integers(2**40)))
            for attempt in range(3):
                *shaking, last = shakes(generator)
                for action in shaking:
                    envs.step(action)
                # One trial in three begins after commands of 0, as the shield's often are.
                for _ in range(generator.integers(1, 10) if attempt == 2 else 0):
                    commit(constants, base.measurement, sets, 0 * last, nodes, SCRATCH)
                    hold(constants, base.measurement, nodes, action)
                    envs.step(action)
                commit(constants, base.measurement, sets, last, nodes, SCRATCH)
                found.append(nodes.copy())
                path = []
                for _ in range(LONG_HOLDING if k == attempt == 0 else HOLDING):
                    envs.step(last)
                    path.append(base.measurement["position"] - nodes["origin"])
                    hold(constants, base.measurement, nodes, last)
                paths.append(np.stack(path, axis=1))
    return found, paths


def offsets(nodes, path, centres):
    """Return the measured position after each step, from the centre of that step's ball."""
    weights = centres[np.arange(path.shape[1]).clip(max=STAGES - 1)][:, [0, 0, 1]]
    return path - np.einsum("kaj,ija->ika", weights, nodes["motions"])


def misses(found, paths, centres):
    """Return the distance from each stage's centre, shape (trials, STAGES)."""
    distances = []
    for nodes, path in zip(found, paths, strict=True):
        gaps = np.linalg.norm(offsets(nodes, path, centres), axis=2)
        distances.append(
            np.column_stack([gaps[:, : STAGES - 1], gaps[:, STAGES - 1 :].max(axis=1)])
        )
    return np.vstack(distances)


class Adversary:
    """Searches for the commands, the wind and the sensor errors that use most of a tube.

    Random trials miss the worst: a climb right after a tilted dive throws the vehicle sideways,
    and a sensor that has long erred one way can err the other way at the last step.
    """

    def __init__(self, drag):
        scenario = {"random_trees": 0, "start": [30, 30, 5], "drag": drag}
        self.envs = shieldgym.make_vec(
            "Forest-v0", CROWD, scenario=scenario, disturbance="adversarial", sensor_noise=0
        )
        self.envs.reset(seed=0)
        self.base = self.envs.unwrapped
        self.constants = tube.ForestTube(self.base.problem, BLANK).constants

    def fly(self, commands, errors):
        """Run `CROWD` trials, and return their nodes and their measured offsets.

        Args:
            commands: Each trial's actions, of which the last follows the anchor.
            errors: Its wind and the errors of its three sensors within ±1: (steps, 4, 3).
        """
        measurement, nodes = self.base.measurement, np.zeros(CROWD, tube.NODE)
        sets, path = self.envs.estimator.sets, []

        def step(action, now):
            self.base.plant._episodes["threat"] = now[:, 0]  # which way the wind blows
            self.base.step(action)
            for k, name in enumerate(("position", "velocity", "specific_force"), start=1):
                measurement[name] += COVERS[f"{name.removeprefix('specific_')}_noise"] * now[:, k]

        self.base.reset(seed=0)
        for k in range(SHAKING):
            step(commands[:, k], errors[:, k])
        commit(self.constants, measurement, sets, action := commands[:, -1].copy(), nodes, SCRATCH)
        committed = nodes.copy()
        for k in range(SHAKING, errors.shape[1]):
            step(action, errors[:, k])
            path.append(measurement["position"] - nodes["origin"])
            hold(self.constants, measurement, nodes, action)
        return committed, np.stack(path, axis=1)

    def repeat(self, commands, errors):
        """Fly one trial's commands under any number of sequences of errors."""
        alike, count = np.tile(commands, (CROWD, 1, 1)), len(errors)
        crowds = np.resize(errors, (-(-count // CROWD), CROWD, *errors.shape[1:]))
        nodes, paths = zip(*(self.fly(alike, crowd) for crowd in crowds), strict=True)
        return np.concatenate(nodes)[:count], np.concatenate(paths)[:count]

    def sharpen(self, commands, centres):
        """Return trials whose errors, step by step, push each ball's position furthest.

        The errors are small, so the flight is nearly linear in them. The worst for a direction
        has each error at the bound that, flown alone, moves the position that way.
        """
        shape = (SHAKING + HOLDING, 4, 3)
        probes = np.eye(np.prod(shape) + 1)[:, 1:].reshape(-1, *shape)  # the first has no error
        calm, *moved = offsets(*self.repeat(commands, probes), centres)
        corners = np.tile(list(itertools.product((-1, 1), repeat=3)), (HOLDING, 1, 1))
        directions = np.concatenate([calm[:, None], corners], axis=1)
        worst = np.sign(np.einsum("eka,kda->kde", moved - calm, directions)).reshape(-1, *shape)
        # Motion that is measured at the anchor widens the balls, so some trials show none.
        still = worst.copy()
        still[:, :SHAKING, 0] = still[:, SHAKING - 1, 2:] = 0
        return self.repeat(commands, np.concatenate([worst, still]))

    def search(self, funnel, scales, seed):
        """Return each generation's worst by the cross-entropy method, and the last one sharpened.

        It searches the commands, and errors that stay the same within each of four phases.
        """
        generator, found, paths = np.random.default_rng(seed), [], []
        count = 4 * (SHAKING + 1)
        size = count + 12 * len(PHASES)
        mean, spread = np.zeros(size), 0.7 * np.eye(size)
        for _ in range(GENERATIONS):
            root = np.linalg.cholesky(spread + 1e-6 * np.eye(size))
            draws = (mean + generator.standard_normal((CROWD, size)) @ root.T).clip(-1.5, 1.5)
            commands = scales * draws[:, :count].clip(-1, 1).reshape(CROWD, -1, 4)
            errors = draws[:, count:].clip(-1, 1).reshape(CROWD, -1, 4, 3).repeat(PHASES, axis=1)
            nodes, path = self.fly(commands, errors)
            order = np.argsort(-shares([nodes], [path], funnel))
            found.append(nodes[order[:4]])
            paths.append(path[order[:4]])
            steps = draws[order[:ELITE]] - mean
            mean, spread = mean + steps.mean(axis=0), 0.88 * spread + 0.12 * steps.T @ steps / ELITE
        nodes, path = self.sharpen(commands[order[0]], funnel.centres)
        return [*found, nodes], [*paths, path]


def searches(count, seed):
    """Yield an adversary, the size of its commands and a seed: mostly full ones, at both drags."""
    adversaries = [Adversary(COVERS[name]) for name in ("least_drag", "most_drag")]
    sizes = itertools.cycle([1.0, 1.0, 0.1, 1.0, np.array([1, 1, 0, 1]), 1.0, 0.5])
    for k, scales in zip(range(count), sizes, strict=False):
        yield adversaries[k % 3 == 1], scales, [seed, k]


def sharpened(centres, seed):
    """Give a hover and `SHARPENED` random trials the worst errors, at each end of the drag."""
    generator, results = np.random.default_rng([seed, 1]), []
    for name in ("least_drag", "most_drag"):
        adversary, drawn = Adversary(COVERS[name]), shakes(generator).swapaxes(0, 1)[:SHARPENED]
        for commands in (0 * drawn[0], *drawn):
            results.append(adversary.sharpen(np.vstack([np.zeros(4), commands]), centres))
    return map(list, zip(*results, strict=True))


def shares(found, paths, funnel):
    """Return the most of a ball's radius that each trial uses."""
    radii = np.concatenate(found)["activities"] @ funnel.radii.T
    return (misses(found, paths, funnel.centres) / radii).max(axis=1)


def fit_centres(found, paths):
    nodes, offsets = np.concatenate(found), np.vstack([one[:, :STAGES] for one in paths])
    centres = np.tile(HOLD, (STAGES, 1, 1))
    for stage, (row, axes) in itertools.product(range(STAGES - 1), enumerate(([0, 1], [2]))):
        motions = nodes["motions"][..., axes].transpose(0, 2, 1).reshape(-1, len(MOTIONS))
        centres[stage, row] = np.linalg.lstsq(motions, offsets[:, stage, axes].ravel())[0]
    return centres.round(5)


def fit_radii(found, paths, centres, cost):
    """Cover every trial at the least cost, and then enlarge."""
    activities, radii = np.concatenate(found)["activities"], []
    for gaps in misses(found, paths, centres).T:
        rows = [gaps.argmax()]  # few trials matter, so they are added as they are missed
        while True:
            best = linprog(cost, -activities[rows], -gaps[rows]).x
            if (excess := gaps - activities @ best).max() < 1e-6:
                break
            rows += np.argsort(-excess)[:20].tolist()
        radii.append(FACTOR * best + FLOOR * np.eye(len(best))[0])
    return Funnel(centres, np.round(radii, 5), COVERS)


def calibrate():
    found, paths = trials(FITTING_ROUNDS, 0)
    centres = fit_centres(found, paths)
    # The radius on average and at rest.
    cost = np.concatenate(found)["activities"].mean(axis=0) + np.eye(len(ACTIVITIES))[0]
    worst, their_paths = sharpened(centres, 0)
    print(f"{BATCH * len(found):,} random trials, and {sum(map(len, worst)):,} sharpened ones")
    found, paths = found + worst, paths + their_paths
    funnel = fit_radii(found, paths, centres, cost)
    for adversary, scales, seed in searches(FITTING_SEARCHES, 0):
        worst, their_paths = adversary.search(funnel, scales, seed)
        print(f"A search used {shares(worst, their_paths, funnel).max():.0%} of the tube")
        found, paths = found + worst, paths + their_paths
        funnel = fit_radii(found, paths, centres, cost)
    content = {"format_version": forest_funnel.FORMAT_VERSION, **funnel._asdict()}
    rows = [f' "{name}": {json.dumps(np.asarray(x).tolist())}' for name, x in content.items()]
    forest_funnel.STORED.write_text("{\n" + ",\n".join(rows) + "\n}\n")


def check():
    funnel, (found, paths) = forest_funnel.stored_funnel(), trials(CHECKING_ROUNDS, 1)
    used, radii = shares(found, paths, funnel), np.concatenate(found)["activities"] @ funnel.radii.T
    print(
        f"The worst of {len(used):,} new random trials uses {used.max():.0%} of its tube. The last "
        f"radius is {radii[:, -1].min():.3f} m at least, {np.median(radii[:, -1]):.3f} m in the "
        f"median and {radii[:, -1].max():.3f} m at most."
    )
    sharp = shares(*sharpened(funnel.centres, 1), funnel).max()
    print(f"The worst errors for a hover and for new random commands use {sharp:.0%}")
    worst = [
        shares(*adversary.search(funnel, scales, seed), funnel).max()
        for adversary, scales, seed in searches(CHECKING_SEARCHES, 1)
    ]
    print(f"New searches use {', '.join(f'{share:.0%}' for share in worst)}")
    return max(used.max(), sharp, *worst) <= 1


if __name__ == "__main__":
    if "--write" in sys.argv:
        calibrate()
    sys.exit(0 if check() else 1)
