"""The learners against Stable-Baselines3's own updates, closed forms and a known optimum."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_equal
from stable_baselines3 import PPO, SAC
from stable_baselines3.common import logger
from stable_baselines3.common.vec_env import VecNormalize

import shieldgym
from shieldgym import registry
from shieldgym.evaluation.training.batch import Batch
from shieldgym.imports import load
from shieldgym.learners.rl.feed import Feed
from shieldgym.learners.rl.multipliers import DualAscent, PIDControl
from shieldgym.learners.rl.novelty import Novelty
from shieldgym.learners.rl.tuning import Tuning

ROOM = "DragQuadrotor-v0"
SMALL = {"rollout": 1024, "epochs": 2, "width": 16, "update_every": 32}


def room(count=16, shield=None, **keywords):
    return shieldgym.make_sb3(ROOM, count, shield, **{"max_episode_steps": 50, **keywords})


def new_learner(algo, shield=None, columns=None, **settings):
    tuning = Tuning(**{"steps": 3072, **SMALL, **settings})
    return load(registry.ALGORITHMS[algo])(Batch(room(shield=shield)), 0, tuning, None, columns)


def feed(envs, **settings):
    made = Feed(Batch(envs), Tuning(**settings), shieldgym.Features({}, 24), None)
    made.seed(0)
    made.reset()
    return made


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["ppo", "sac"])
def test_without_the_teachers_terms_it_learns_what_the_library_does(algo):
    ours = new_learner(algo, "gatekeeper")
    ours.learn(lambda step: None)
    common = {
        "learning_rate": lambda remaining: 1e-3 * max(remaining, 0.05),
        "seed": ours.first_seed,
        "policy_kwargs": {"net_arch": [16, 16], "activation_fn": torch.nn.Tanh},
    }
    envs = VecNormalize(room(shield="gatekeeper"))
    if algo == "ppo":
        common["policy_kwargs"]["log_std_init"] = -0.5
        theirs = PPO("MlpPolicy", envs, n_steps=64, batch_size=128, n_epochs=2, **common)
    else:
        sizes = {"buffer_size": 4000, "learning_starts": 2000, "train_freq": 2}
        theirs = SAC("MlpPolicy", envs, tau=0.02, ent_coef="auto_0.1", **sizes, **common)
    theirs.set_logger(logger.Logger(None, []))
    before = torch.nn.utils.parameters_to_vector(theirs.policy.parameters()).detach()
    theirs.learn(3072)
    got, expected = (
        torch.nn.utils.parameters_to_vector(one.policy.parameters()).detach()
        for one in (ours.model, theirs)
    )
    assert (got - expected).norm() < 0.01 * (expected - before).norm()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algo", "activation"), [("ppo", "tanh"), ("ppo", "relu"), ("sac", "relu")]
)
def test_the_policy_is_the_network_on_its_chosen_inputs(algo, activation, tmp_path):
    learner = new_learner(algo, columns=[3, 4, 9, 10, 11], activation=activation)
    learner.learn(lambda step: None)
    learner.policy().save(tmp_path / "policy.npz")
    observations = shieldgym.make_vec(ROOM, 50).reset(seed=99)[0]
    seen = learner.model.get_vec_normalize_env().normalize_obs(observations[:, [3, 4, 9, 10, 11]])
    expected = learner.model.predict(seen, deterministic=True)[0]
    assert_allclose(shieldgym.load_policy(tmp_path).predict(observations)[0], expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["sac", "ppo-lagrangian", "ppo-pid", "sac-lagrangian"])
def test_a_checkpoint_restores_everything_that_was_learned(algo, tmp_path):
    shield = "gatekeeper" if algo == "sac" else None
    first, second = (new_learner(algo, shield, imitation=1.0) for _ in range(2))
    first.learn(lambda step: None)
    assert algo == "sac" or first.multiplier.value > 0
    torch.save(first.state(), tmp_path / "state.pt")
    second.restore(torch.load(tmp_path / "state.pt", weights_only=True))
    assert_equal(second.policy().weights, first.policy().weights)
    assert_equal(second.policy().scale, first.policy().scale)
    assert str(second.state()) == str(first.state())
    if algo in ("ppo-pid", "sac-lagrangian"):
        torch.testing.assert_close(*(one.model.cost_critic.state_dict() for one in (first, second)))


def test_a_price_is_taken_from_the_reward_and_not_from_the_reported_return():
    def run(price):
        envs = feed(room(2))
        envs.price = price
        steps = [(envs.step(np.ones((2, 3))), envs.latest.costs[0]) for _ in range(50)]
        rewards, costs = sum(one[1][0] for one, _ in steps), sum(cost for _, cost in steps)
        return rewards, steps[-1][0][3][0]["episode"]["r"], costs

    (plain, _, costs), (priced, reported, _) = run(0.0), run(2.0)
    assert costs > 0
    assert (priced, reported) == pytest.approx((plain - 2 * costs, plain))


def test_a_repeated_action_earns_its_steps_up_to_the_end_of_the_episode():
    single, held = (
        feed(room(2, max_episode_steps=5)),
        feed(room(2, max_episode_steps=5), action_repeat=3),
    )
    push = np.full((2, 3), 0.3)
    steps, (first, second) = [single.step(push) for _ in range(6)], [held.step(push) for _ in "ab"]
    assert_allclose(first[1], sum(one[1] for one in steps[:3]))
    assert_allclose(second[1], sum(one[1] for one in steps[3:5]))
    assert (first[2].any(), second[2].all(), held.steps) == (False, True, 12)
    assert_equal(second[3][0], steps[4][3][0])
    assert_equal(second[0], steps[5][0])


def test_new_ground_pays_once_in_each_episode_and_less_as_the_run_goes_on():
    novelty = Novelty(Tuning(novelty_bonus=2.0, novelty_cell=1.0), {"position": slice(1, 4)}, 1)
    way = [(0.2, False, 0), (0.9, False, 0), (-0.1, False, 0.4), (0.5, True, 0), (0.5, False, 0)]
    paid = [novelty.bonuses(np.array([[9, x, 0, 0]]), np.array([end]), at) for x, end, at in way]
    assert np.ravel(paid).tolist() == [2, 0, 1, 0, 2]


def test_dual_ascent_rises_with_violations_and_falls_to_zero_without():
    multiplier = DualAscent(Tuning(rollout=1, multiplier_rate=0.1, cost_limit=0.5))
    envs, prices = feed(room(2, max_episode_steps=40, disturbance="none")), []
    envs.on_step = multiplier.count
    for action in [1] * 2 + [0] * 5:
        for _ in range(40):
            envs.step(np.full((2, 3), action))
        prices.append(multiplier.value)
    assert prices == pytest.approx([0.1, 0.2, 0.15, 0.1, 0.05, 0, 0])


def test_the_pid_terms_follow_their_closed_forms_under_a_steady_cost():
    def values(cost, proportional=0.0, integral=0.0, derivative=0.0):
        gains = {"proportional": proportional, "integral": integral, "derivative": derivative}
        control = PIDControl(Tuning(cost_limit=25, **{f"{k}_gain": x for k, x in gains.items()}))
        return [control.update(cost) or control.value for _ in range(30)]

    k = np.arange(1, 31)
    assert_allclose(values(35, integral=0.01), 0.1 * k)
    assert_allclose(values(35, proportional=0.1), 1 - 0.95**k)
    assert_allclose(values(35, derivative=1.0), 35 * (0.95 ** (k - 10).clip(0) - 0.95**k))
    assert values(900, integral=0.01) == values(50, integral=0.01)
    assert not any(values(20, proportional=1.0, integral=1.0))


class Toll(gym.Env):
    """The best first action is 0.7. Its toll, a cost of 1 + action, is due a step later.

    So only a critic of the cost can tell, and a mean cost of 0.8 takes a mean action of −0.2.
    """

    observation_space, action_space = gym.spaces.Box(-1, 1, (2,)), gym.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.taken = None
        return np.zeros(2, np.float32), {}

    def step(self, action):
        if self.taken is not None:
            return np.zeros(2, np.float32), 0.0, True, False, {"cost": 1 + self.taken}
        self.taken = float(action[0])
        reward = -((self.taken - 0.7) ** 2)
        return np.array([1, self.taken], np.float32), reward, False, False, {"cost": 0.0}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algo", "tuning"),
    [
        ("ppo-pid", {"steps": 20_000, "integral_gain": 0.3, "proportional_gain": 2.0}),
        ("sac-lagrangian", {"steps": 9000, "multiplier_rate": 0.4, "learning_rate": 5e-3}),
    ],
)
def test_a_constrained_baseline_settles_at_a_limit_that_the_best_return_would_break(
    algo, tuning, own_registry
):
    shieldgym.register("Toll-v0", Toll)

    def cost(limit):
        told, settings = [], {"rollout": 256, "width": 32, "epochs": 3, "update_every": 16}
        settings |= {**tuning, "cost_limit": limit}
        shieldgym.train(
            "Toll-v0", algo, num_envs=16, tuning=settings, callback=told.append, progress=False
        )
        return np.mean([one.cost for one in told[-1000:]]), told[-1].multiplier

    (bound, price), (free, no_price) = cost(0.8), cost(5.0)
    assert bound == pytest.approx(0.8, abs=0.15)
    assert free > 1.4
    assert price > 0 == no_price
