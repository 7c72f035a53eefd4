"""Register InvertedPendulum-v5, train on it without a violation, and compare three shields."""

import casadi as ca
import gymnasium as gym

import shieldgym

CART, POLE, INERTIA, ARM = 10.47197551, 5.01859164, 0.18874977, 0.3  # from the model's XML
LEAN = 0.001 / 0.6  # its pole is mounted this far off the vertical


def rates(x, u):
    sine, cosine = ca.sin(x[1] + LEAN), ca.cos(x[1] + LEAN)
    force = 100 * u[0] - x[2] + POLE * ARM * sine * x[3] ** 2
    torque = POLE * 9.81 * ARM * sine - x[3]
    a, b, c = CART + POLE, POLE * ARM * cosine, INERTIA + POLE * ARM**2
    scale = 1 / (a * c - b**2)
    return [x[2], x[3], scale * (c * force - b * torque), scale * (a * torque - b * force)]


def make_cart(**keywords):
    return gym.make("InvertedPendulum-v5", **keywords)


def balance(observation):
    return observation @ [0.5, 9.0, 1.0, 1.2]


class Rescue(shieldgym.SafetyFilter):
    def filter(self, observations, actions):
        leaning = abs(observations[:, 1] + 0.1 * observations[:, 3]) > 0.04
        actions[leaning, 0] = balance(observations[leaning])
        return actions


system = shieldgym.System(
    shieldgym.runge_kutta(rates, period=0.04, substeps=2),
    states={"cart": (-0.9, 0.9), "pole": (-0.2, 0.2), "speed": (-3, 3), "spin": (-6, 6)},
    inputs={"push": (-3, 3)},
    period=0.04,
    disturbance=1e-5,
    equilibrium=[0, -LEAN, 0, 0],
)
shieldgym.register("Cart-v0", make_cart, system=system, agents={"balance": balance})

if __name__ == "__main__":
    # The reward is 1 for each step upright, which the shield ensures. Its corrections teach PPO.
    policy = shieldgym.train("Cart-v0", steps=60_000, num_envs=16)
    print(f"Violations in training: {policy.training['violations']}")
    agents, shields = [policy, "balance", "random"], ["none", "gatekeeper", "mpsc", Rescue]
    options = {"episodes": 4, "max_episode_steps": 200, "overwrite": True}
    print(shieldgym.compare("Cart-v0", agents, shields, jobs=2, out="runs/cart", **options))
