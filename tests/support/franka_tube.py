"""The tube of docs/franka-shields.md in plain NumPy, from the stored bounds and MuJoCo's arm."""

import mujoco
import numpy as np

from shieldgym.envs.franka import mjcf
from shieldgym.models.franka.dynamics import levers
from tests.support.nrto_reference import STRONGEST

SLACK = 1e-9


class ReferenceTube:
    """Starts about a measurement. `sliding` and `apart` hold seven entries, and then the norm."""

    def __init__(self, problem, angles, velocity):
        self.problem, b, (low, high) = problem, problem.bounds, problem.parameter_prior[0]
        data = mujoco.MjData(model := mjcf.build(problem, False))
        data.qpos, self.inertia = angles, np.zeros((7, 7))
        mujoco.mj_forward(model, data)
        for unit, column in zip(np.eye(7), self.inertia, strict=True):
            mujoco.mj_mulM(model, data, column, unit)
        self.gravity, self.jacobian = data.qfrc_gravcomp.copy(), np.zeros((3, 7))
        mujoco.mj_jacBody(model, data, self.jacobian, None, model.body("payload").id)
        self.tilt, self.shift = np.zeros(7), np.full(7, SLACK)

        self.middle, self.width = (low + high) / 2, (high - low) / 2
        self.share = b.reach**2 / (1 + low * b.reach**2)
        self.belief = self.stretch = np.sqrt(1 + self.width * self.share)
        self.velocity, self.speed = velocity, self.norm(velocity)
        self.lam, self.lead = 0.12 / problem.period, (1 + 1 / problem.substeps) / 2
        self.kappa, self.roots = 1 + 0.12 * self.lead, np.sqrt(np.diag(b.inertia))
        noises = np.array([problem.position_noise, problem.velocity_noise])
        self.blur, self.flicker = np.sqrt(b.inertia.sum()) * noises + SLACK
        self.noise = self.feedback(self.flicker + self.lam * self.blur, -self.blur)
        self.rounding = self.dual(STRONGEST / 2**24) + SLACK
        self.apart = np.append(self.roots, 1) * self.blur
        self.sliding = np.append(self.roots, 1) * self.flicker + self.lam * self.apart

    def norm(self, x):
        return self.stretch * np.sqrt(x @ self.inertia @ x)

    def dual(self, box):
        return np.sqrt(box**2 @ self.problem.bounds.inverse_floor)

    def feedback(self, sliding, apart):
        return ((self.lam + 1 / self.problem.period) * sliding + self.lam**2 * apart) / self.kappa

    def step(self, acceleration, torque=None, braking=False):
        """Take a step, of a given `torque` if it is the first. Return its bounds by name."""
        b, period = self.problem.bounds, self.problem.period
        ahead = self.velocity + period * acceleration
        speeds = np.maximum(np.abs(self.velocity), np.abs(ahead))
        push, following = self.norm(acceleration), self.norm(ahead)
        if braking:  # along the velocity, whose norm is already bounded
            push, following = self.speed * np.abs([acceleration, ahead] / self.velocity)[:, 0]
        pushing, carry = self.belief * self.roots * push, b.reach * push
        if braking:
            pushing = np.minimum(pushing, np.abs(self.inertia @ acceleration) + self.shift * push)
        self.tilt = self.tilt + period * b.gravity_slopes @ speeds
        slopes, before = self.dual(b.gravity_slopes), self.apart[7]
        used = self.tilt + slopes * before
        if torque is None:
            used += np.abs(self.gravity) + self._tracking_torque(speeds) + pushing
        else:
            used += np.abs(self.gravity + torque)
            carry = np.linalg.norm(self.jacobian @ acceleration)

        stretch, found = self._grow(speeds, max(self.speed, following), push, carry)
        self.velocity, self.speed, self.stretch = ahead, stretch * following, stretch * self.stretch
        path = stretch * found["path"]
        return found | {
            "tube": np.array([self.sliding, self.apart]),
            "radius": b.reach * path / (1 - self.dual(b.drift) * path),
            "spare": STRONGEST - SLACK - used - slopes * period * found["rate_error"],
            "speed": self.speed,
        }

    def _tracking_torque(self, speeds):
        p, b = self.problem, self.problem.bounds
        error = self.sliding[7] + self.lam * self.apart[7] + self.flicker
        rows = np.maximum(b.inertia_rows, b.coriolis_rows)
        feedback = self.feedback(self.sliding, self.apart)
        parts = [
            self.middle * p.payload_levers,
            b.coriolis_entries @ speeds @ speeds,
            self.belief * error * (2 * rows @ speeds + self.dual(rows) * error),
            p.body["damping"] * (speeds + b.mobility * error),
            feedback[:7],
            self.width * levers()[-1] * b.reach * feedback[7],
            self.belief * self.roots * (self.noise + self.rounding),
        ]
        return sum(parts)

    def _grow(self, speeds, speed, push, carry):
        p, b, period, lam = self.problem, self.problem.bounds, self.problem.period, self.lam
        sliding, apart, damping = self.sliding, self.apart, p.body["damping"].item()
        command = push + self.feedback(sliding, apart)[7] + self.noise
        box = p.friction + p.disturbance_bound + 1e-4
        unknown = self.dual(box) + self.width * (9.81 * np.sqrt(self.share) + self.share * command)
        guess = 1.2 * unknown + 0.2 * command + 2 * self.noise
        decay, start_error = 1 - 0.12 / self.kappa, sliding[7] + lam * apart[7]
        settled = abs(1 - 1.12 / self.kappa) * sliding[7] + lam * decay * apart[7]
        error = max(start_error, settled + period * guess) + self.flicker

        def rate(weights):
            return weights @ speeds + self.dual(weights) * error

        def moved(weights, t, noises=1):
            return t * rate(weights) + noises * p.position_noise * weights.sum(axis=-1)

        stretch = 1 / (1 - moved(b.drift, period, 2))
        square = (np.sqrt(speeds**2 @ (1 / b.inverse_floor)) + error) ** 2
        tables = (b.bend_rows, square), (p.payload_slopes, self.middle + self.width)
        slopes = [(table, self.dual(table.T) + SLACK, size) for table, size in tables]
        small = self.rounding + self.width * rate(b.payload_coriolis) * (speed + error)
        resistance = 2 * rate(b.coriolis) + damping * b.inverse_floor.max()

        def residual(t, true):
            """Bound ‖r‖* a time t into the step, given a bound on the `true` acceleration."""
            inertia = 2 * stretch**2 * moved(b.drift, t) * true
            posture = sum(size * moved(weights, t) for _, weights, size in slopes)
            return unknown + small + inertia + resistance * (t * true + self.flicker) + posture

        last, true = period * (1 - 1 / p.substeps), 0.0
        for _ in range(60):
            true = command + residual(last, true)
        mean, rows = last / 2, np.maximum(b.inertia_rows, b.coriolis_rows)
        torques = [
            box,
            self.width * (p.payload_levers + levers()[-1] * (carry + b.reach * (command - push))),
            self.roots * (self.noise + small),
            stretch * moved(rows, mean) * true,
            (2 * rate(rows) + damping * b.mobility) * (mean * true + self.flicker),
            *((table / w).max(axis=1) * size * moved(w, mean) for table, w, size in slopes),
        ]
        total = np.append(sum(torques), self.noise + residual(mean, true))
        carried = decay * apart + period * (1 - self.lead) / self.kappa * sliding
        new = np.array([period * self.kappa * total, carried + self.lead * period**2 * total])
        found = {
            "path": max(apart[7], new[1, 7]) + period**2 * true / 8,
            "rate_error": max(start_error, settled + period * total[7]),
            "leeway": guess - (true - command + self.noise),  # the step counts unless it is < 0
        }
        new[:, :7] += stretch * moved(rows, period, 2) * new[:, 7:]
        self.shift = self.shift + stretch * moved(rows, period, 2)
        new[:, 7] *= stretch
        self.sliding, self.apart = new
        return stretch, found
