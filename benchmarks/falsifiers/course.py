"""Searches for a way out of the gatekeeper's and NRTO's tubes on the unicycle and the quadcopter.

An agent steers behind the shield for some steps. Then the shield's fallback runs alone, in MuJoCo:
the committed backup, or the plan's policy. The tube makes a claim for each later step and each
direction, which are the axes of the state and the normals of the constraints. A share is the true
error along a direction, over the claim.

Each environment of a batch attacks one claim. Every round linearises the closed loop about the last
true path, and carries that claim's gradient back through it. The pushes then spend all of τ along
the gradient, and each sensor error takes its sign. The agent's actions are probed one entry at a
time, and a change stays if the share rises.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

import shieldgym
from benchmarks.falsifiers import Falsifier, Finding
from shieldgym.envs.course.scenario import paper_quadcopter, paper_unicycle

PIECES = 3  # the agent holds this many actions in turn


class Claims(NamedTuple):
    """At the k-th step to come, `directions[k] @ (x − centres[k])` is at most `bounds[k]`."""

    centres: np.ndarray
    directions: np.ndarray
    bounds: np.ndarray


class Script:
    """Takes the place of the plant's disturbances, and has room for the true states."""

    def __init__(self, problem):
        shape = (problem.num_envs, problem.horizon + 1, problem.vehicle.states)
        self.pushes, self.noise, self.states = np.zeros((3, *shape))
        self._bounds = problem.state_noise

    def draw(self, index, generator):
        pass

    @property
    def draws(self):
        return self.pushes, self.noise / self._bounds, np.zeros(self.pushes.shape[:2])


class Backup:
    """The gatekeeper's commitment, followed by its own tracking code."""

    def __init__(self, envs, lead):
        self.envs, self.shield, self.problem = envs, envs.shield, envs.unwrapped.problem
        self.lead, self.nodes = lead, np.stack([self.shield.committed] * 2, axis=1)
        self.plans = [
            self.shield._plans[0, i, first : first + count].copy()
            for i, (first, count) in enumerate(self.shield.status[["cursor", "steps_to_switch"]])
        ]

    def claims(self, i):
        nodes = self.shield.committed_tube(i, self.problem.horizon - self.lead)
        centres, axes = nodes["position"], np.eye(self.problem.vehicle.states)
        layout = np.tile(self.problem.layouts[i].ravel(), (len(nodes), 1))
        normals = self.problem.system.rows.jacobians(np.hstack([centres, layout]))[..., : len(axes)]
        directions = np.hstack([np.tile([*axes, *-axes], (len(nodes), 1, 1)), normals])
        rows, columns = np.tril_indices(len(axes))
        pairs = directions[..., rows] * directions[..., columns] * (2 - (rows == columns))
        support = sum(np.matvec(pairs, nodes[name]) ** 0.5 for name in ("bounded", "gusty"))
        box = np.matvec(np.abs(directions), nodes["radii"])
        return Claims(centres, directions, np.where(nodes["settled"][:, None], box, support))

    def gains(self, i):
        """Return each step's input's slopes in the measured state, and in the estimated push."""
        gain = np.ptp(self.problem.vehicle.input_bounds, axis=0)[:, None] / 2
        gain = gain * self.shield.tube.flow.gain
        gains = np.tile(gain, (self.problem.horizon, 1, 1))
        return gains, 0 * gains

    def step(self, k):
        actions = np.zeros((len(self.nodes), self.problem.action_size))
        measured, constants = self.envs.unwrapped.measurement, self.shield.tube.constants
        for i, (nodes, plan) in enumerate(zip(self.nodes, self.plans, strict=True)):
            self.shield._kernels.unroll(constants, measured[i : i + 1], plan[k:], nodes, actions[i])
            nodes[0] = nodes[1]
        return self.envs.unwrapped.step(actions)[4]


class Flight(Backup):
    """The same for the quadcopter's own tube, which bounds lengths, and so each entry."""

    def claims(self, i):
        nodes, c = self._nodes(i), self.shield.tube.constants[0]
        angles = Rotation.from_quat(nodes["attitude"], scalar_first=True).as_euler("xyz")
        centres = np.hstack([nodes["position"], nodes["velocity"], angles, nodes["rates"]])
        bounds = c["sections"]["errors"][nodes["age"]].repeat([3, 3, 3, 2, 1], axis=1)
        bounds[:, [6, 8]] /= np.cos(np.abs(angles[:, [1]]) + bounds[:, [7]])
        for k in np.flatnonzero(nodes["level"] >= 0):
            place, height, speed, *_ = c["rests"][nodes["age"][k], nodes["level"][k]]
            bounds[k] = place, place, height, *[speed] * 3, *self.problem.vehicle.limits[6:]
            centres[k, 8] = 0.0
        axes = np.tile([*np.eye(12), *-np.eye(12)], (len(nodes), 1, 1))
        return Claims(centres, axes, np.tile(bounds, 2))

    def gains(self, i):
        """Probe the tracking code about each step's nominal."""
        problem, centres, plan = self.problem, self.claims(i).centres, self.plans[i]
        gains = np.zeros((problem.horizon, problem.action_size, 12))
        measured, actions = np.zeros(1, self.shield.tube.measurement_dtype), np.zeros((2, 4))
        for k, node in enumerate(self._nodes(i)[:-1]):
            centre = np.where(np.arange(12) == 8, _yaw(node), centres[k])
            for j, nudge in enumerate(1e-3 * np.eye(12)):
                for side, action in zip((1, -1), actions, strict=True):
                    measured["state"], pair = centre + side * nudge, np.array([node, node])
                    self.shield._kernels.unroll(
                        self.shield.tube.constants, measured, plan[k:], pair, action
                    )
                gains[self.lead + k, :, j] = np.subtract(*problem.to_input(actions)) / 2e-3
        return gains, 0 * gains

    def _nodes(self, i):
        return self.shield.committed_tube(i, self.problem.horizon - self.lead)


def _yaw(node):
    return Rotation.from_quat(node["attitude"], scalar_first=True).as_euler("xyz")[2]


class Policy:
    """NRTO's policy, under the certificate of the agent's last action."""

    def __init__(self, envs, lead, before):
        self.envs, self.step_index, self.before = envs, lead - 1, before

    def claims(self, i):
        certificate, before, step = (
            self.envs.planner.plan(i).certificate,
            self.before[i],
            self.step_index,
        )
        linear, problem = certificate.linear, self.envs.unwrapped.problem
        ran, nx = problem.to_input(self.envs.shield.status["action"][i]), len(before["state"])
        offset = np.append(before["state"], ran) - linear.points[step]
        greatest, worst, radii = certificate._evaluate(step, step + 1, offset, before["budget"])
        means = [linear.a[step] @ offset[:nx] + linear.b[step] @ offset[nx:]]
        for a in linear.a[step + 1 :]:
            means.append(a @ means[-1])

        directions, bounds = [], []
        for k, mean in enumerate(means, start=step + 1):
            rows = np.flatnonzero(linear.problem.stages[: linear.problem.state_rows] == k)
            rows = np.resize(rows, np.sum(linear.problem.stages == problem.horizon))
            normals, reach = linear.gradients[rows, :nx], radii[k, :nx] - np.abs(mean)
            directions.append([*np.eye(nx), *-np.eye(nx), *normals])
            bounds.append([*reach, *reach, *(worst[rows] - linear.values[rows] - normals @ mean)])
        bounds = np.where(np.isfinite(greatest), bounds, np.inf)
        return Claims(linear.states[step + 1 :] + means, np.array(directions), bounds)

    def gains(self, i):
        gains = self.envs.planner.plan(i).policy.gains
        return 0 * gains, gains

    def step(self, k):
        return self.envs.step(self.envs.shield.status["policy_action"].copy())[4]


def fly(envs, shield, script, proposals, lead):
    """Return the fallback, its claims, their shares, the inputs, and whether all went well."""
    problem, infos = envs.unwrapped.problem, []
    envs.reset(seed=0)
    script.states[:, 0] = envs.unwrapped.plant.states
    backup = Flight if problem.axes == 3 else Backup
    inputs = np.zeros((problem.num_envs, problem.horizon, problem.action_size))
    for k in range(problem.horizon):
        if k < lead:
            before = envs.shield.status.copy()
            infos.append(envs.step(proposals[:, k * PIECES // lead])[4])
        else:
            if k == lead:
                fallback = Policy(envs, lead, before) if shield == "nrto" else backup(envs, lead)
                claims = [fallback.claims(i) for i in range(problem.num_envs)]
            infos.append(fallback.step(k - lead))
        inputs[:, k] = problem.to_input(envs.unwrapped.measurement["action"])
        script.states[:, k + 1] = envs.unwrapped.plant.states
    shares = [
        np.matvec(one.directions, states[lead:] - one.centres) / one.bounds
        for one, states in zip(claims, script.states, strict=True)
    ]
    well = not any(info["cost"].any() for info in infos) and envs.shield.status["certified"].all()
    return fallback, claims, np.array(shares), inputs, well


def gradients(jacobians, gains, direction, anchor, end):
    """Return the slopes of `direction @ x[end]` in the pushes and the noise, given y[anchor]."""
    (on_state, on_push), nx = gains, len(direction)
    pushes, noise = np.zeros((2, len(jacobians) + 1, nx))
    pushes[end] = costate = direction
    later = np.zeros(nx)  # the slope in the next estimate of a push
    for k in range(end - 1, anchor, -1):
        a, on_input = jacobians[k, :, :nx], costate @ jacobians[k, :, nx:]
        measured, estimated = on_input @ on_state[k], on_input @ on_push[k]
        costate = costate @ a + measured
        pushes[k], noise[k] = costate + estimated, measured + estimated - later @ a
        later = estimated
    noise[anchor] = -(costate + later) @ jacobians[anchor, :, :nx]
    return pushes, noise


def attack(envs, shield, tau, lead, rounds, random):
    """Return the best finding after `lead` steps of the agent, and whether all went well."""
    problem, count = envs.unwrapped.problem, envs.num_envs
    envs.unwrapped.plant._disturbances = script = Script(problem)
    script.noise[:] = problem.state_noise * random.choice([-1, 1], script.noise.shape)
    dynamics = problem.vehicle.dynamics(problem.period, problem.substeps)
    kept = proposals = random.uniform(-2, 2, (count, PIECES, problem.action_size)).clip(-1, 1)
    depths = np.geomspace(1, problem.horizon + 1 - lead, count).round().astype(int) - 1
    aims, records, everyone = random.integers(2**30, size=count), np.zeros(count), np.arange(count)
    best, all_well = Finding(0.0, ""), True
    for turn in range(rounds):
        fallback, claims, shares, inputs, well = fly(envs, shield, script, proposals, lead)
        i, depth, row = np.unravel_index(shares.argmax(), shares.shape)
        name = problem.vehicle.state_names[np.abs(claims[i].directions[depth, row]).argmax()]
        best = max(best, Finding(float(shares.max()), f"{name}, {depth + 1} step(s) ahead"))
        all_well &= well

        aims %= shares.shape[2]
        own = shares[everyone, depths, aims]
        kept = np.where((own >= records)[:, None, None], proposals, kept)
        records, proposals = np.maximum(records, own), kept.copy()
        if turn:
            entries = everyone, *random.integers(kept.shape[1:], size=(count, 2)).T
            proposals[entries] = np.where(kept[entries] == 0, 1, -np.sign(kept[entries]))
        for i, (depth, aim) in enumerate(zip(depths, aims, strict=True)):
            jacobians = dynamics.jacobians(np.hstack([script.states[i, :-1], inputs[i]]))
            direction = claims[i].directions[depth, aim]
            pushes, noise = gradients(
                jacobians, fallback.gains(i), direction, lead - 1, lead + depth
            )
            pushes *= problem.disturbance_scales
            script.pushes[i] = (
                tau**0.5 * problem.disturbance_scales * pushes / np.linalg.norm(pushes)
            )
            script.noise[i] = np.where(noise, np.sign(noise) * problem.state_noise, script.noise[i])
    return best, all_well


def search(name, shield, shrinkage, seed, thorough, shrunk):
    true = paper_unicycle() if name == "Unicycle-v0" else paper_quadcopter()
    scenario = replace(true, tau=true.tau * (shrinkage**2 if shrunk else 1))
    if (name, shield) == ("Quadcopter-v0", "gatekeeper"):  # long enough to reach the terminal set
        scenario = replace(scenario, horizon=60 if thorough else 30)
    count, leads, rounds = (32, (1, 6, 12, 20), 8) if thorough else (8, (6,), 3)
    envs, random = (
        shieldgym.make_vec(name, count, shield, scenario=scenario),
        np.random.default_rng(seed),
    )
    results = [attack(envs, shield, true.tau, lead, rounds, random) for lead in leads]
    best = max(found for found, _ in results)
    if not shrunk and not all(well for _, well in results):
        return Finding(np.inf, "a violation, or a certificate withdrawn")
    return best


FALSIFIERS = {
    f"{name} {shield}": Falsifier(
        partial(search, name, shield, share), f"built for {share:.0%} of the true disturbance"
    )
    for name, shield, share in (
        ("Unicycle-v0", "gatekeeper", 0.98),
        ("Unicycle-v0", "nrto", 0.9),
        ("Quadcopter-v0", "gatekeeper", 0.85),
        ("Quadcopter-v0", "nrto", 0.93),
    )
}
