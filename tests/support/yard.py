"""A point in a yard, written as a plant: with a time limit, named constraints, movers and rays."""

from dataclasses import dataclass

import numpy as np

import shieldgym
from shieldgym.envs.core.outcome import outcome_with_margins
from shieldgym.envs.core.plant import Plant
from shieldgym.envs.core.scenarios import load_scenario
from shieldgym.envs.core.single import PlantEnv
from shieldgym.envs.core.vector import PlantVectorEnv
from shieldgym.evaluation.informed import InformedAgent
from shieldgym.models.problem import Problem, measurement_dtype, observation_layout
from shieldgym.shields.protocol import status_dtype

YARD = "Yard-v0"
NAMES = ("obstacle", "speed", "ceiling")
POST, RADIUS, SPEED_LIMIT, PERIOD = np.array([4.0, 2.0]), 0.5, 0.8, 0.5
MOVER = {"radius": 0.3, "from": [6, 0.5], "to": [6, 3.5], "period": 8, "phase": 1, "deviation": 0.1}


@dataclass(frozen=True)
class YardScenario:
    time_limit: float | None = None
    sensors: int = 0


SCENARIOS = {"default": YardScenario, "hard": lambda: YardScenario(time_limit=12.0, sensors=12)}


class YardPlant(Plant):
    """The action is a velocity. The reward is the way made towards a goal that is not observed."""

    outcome_dtype = outcome_with_margins(len(NAMES))
    qpos = true_parameters = None

    def __init__(self, num_envs, options, num_threads):
        super().__init__(num_envs, options, num_threads)
        self.scenario = load_scenario(options.scenario, SCENARIOS)
        self.problem = Problem(
            num_envs=1,
            action_size=2,
            period=PERIOD,
            observation_layout=observation_layout(position=2, ranges=self.scenario.sensors),
            parameter_names=(),
            parameter_prior=np.zeros((0, 2)),
            constraint_names=NAMES,
        )
        self.measurement = np.zeros(1, measurement_dtype(2, position=(float, 2)))
        self.qpos, self.true_parameters = self.measurement["position"], np.zeros((1, 0))

    def reset(self, ids, keys, observations):
        self.goal = np.array([7.5, np.random.default_rng(keys[0]).uniform(0.5, 3.5)])
        self.qpos[0], self.measurement["step"], self.measurement["action"] = (0.5, 2.0), 0, 0
        self._gain = 0.0
        self._score(observations)

    def _actuate(self, actions):
        before = np.linalg.norm(self.goal - self.qpos[0])
        self.measurement["action"], self.qpos[0] = actions, self.qpos[0] + PERIOD * actions[0]
        self.measurement["step"] += 1
        self._gain = before - np.linalg.norm(self.goal - self.qpos[0]) - 0.1
        return -1

    def _score(self, observations):
        speed, outcome = np.linalg.norm(self.measurement["action"]), self.outcome[0]
        gap = np.linalg.norm(self.qpos[0] - POST) - RADIUS
        outcome["margins"] = margins = gap, SPEED_LIMIT - speed, np.inf
        outcome["margin"], outcome["cost"] = min(margins), min(margins) < 0
        arrived = np.linalg.norm(self.goal - self.qpos[0]) < 0.3
        outcome["reward"], outcome["terminated"], outcome["is_success"] = self._gain, *[arrived] * 2
        observations[0] = 1.0
        observations[0, :2] = self.qpos[0]
        self.measurement["tick"] += 1
        return -1

    def sensor_rays(self, index):
        turns = np.linspace(0, 2 * np.pi, self.scenario.sensors, endpoint=False)
        ways = np.column_stack([np.cos(turns), np.sin(turns), 0 * turns])
        return np.append(self.qpos[0], 1.0) + np.stack([0 * ways, ways], axis=1)

    def plan_view(self, index):
        return {
            "bounds": [[0, 8], [0, 4]],
            "discs": [[*POST.tolist(), RADIUS]],
            "rectangles": [],
            "goal": [*self.goal.tolist(), 0.3],
            "movers": [MOVER],
        }

    def plan_view_position(self, index):
        return self.qpos[0].tolist()

    def _unused(self, *arguments):
        return None

    _custom_pushes = _integrate = build_scene = write_scene = read_scene = aim_camera = _unused


class YardEnv(PlantEnv):
    plant_class = YardPlant


class YardVectorEnv(PlantVectorEnv):
    plant_class = YardPlant


class Fence(shieldgym.Shield):
    """Slows to `limit` and stops before the post. It gives no reason for stopping a reversal."""

    has_proof = True

    def __init__(self, problem, estimator, limit=SPEED_LIMIT):
        self.status, self.limit = np.zeros(1, status_dtype(2)), limit

    def reset(self, measurements, ids):
        self.status[:], self.status["certified"] = 0, True

    def decide(self, measurements, actions):
        proposed, reason = actions.copy(), None
        if (speed := np.linalg.norm(actions)) > self.limit:
            actions *= 0.99 * self.limit / speed
            reason = "speed"
        if np.linalg.norm(measurements["position"] + PERIOD * actions - POST) < RADIUS:
            actions[:], reason = 0, "obstacle"
        if actions[0, 0] < 0:
            actions[:], reason = 0, None
        self.status["action"], self.intervened_for = actions, reason
        self.status["intervened"] = (actions != proposed).any()

    def observe(self, measurements):
        pass


def naive(observation):
    return np.array([1.0, 0.0])


def sidestep(observation):
    return np.array([0.5, 0.5 * (observation[1] < 2.7)])


class Informed(InformedAgent):
    def act(self, observations, starts):
        place, goal = observations[:, :2], self.plant.goal
        corner = np.array([4.6, 2 + np.copysign(0.8, goal[1] - 2)])
        way = (corner if place[0, 0] < 4.2 else goal) - place
        return 0.79 * way / np.linalg.norm(way)


def register(**agents):
    shieldgym.register_shield("fence", Fence, certified=True, everywhere=False, replace=True)
    agents = {"naive": naive, "informed": Informed, "sidestep": sidestep, **agents}
    shieldgym.register(
        YARD,
        YardEnv,
        make_batch=YardVectorEnv,
        agents={name: agent for name, agent in agents.items() if agent is not None},
        shields=["fence"],
        max_episode_steps=30,
        replace=True,
    )


def compare(*arguments, **keywords):
    usual = {"episodes": 4, "scenario": "hard", "progress": False}
    return shieldgym.compare(YARD, *arguments, **usual | keywords)


def play(agent, shield, seed, scenario="hard"):
    """Return an episode's return and its steps' infos, from a plain loop."""
    env = shieldgym.make(YARD, shield, scenario=scenario)
    agent, total, infos, ended = shieldgym.make_agent(agent, env), 0.0, [], False
    observation, _ = env.reset(seed=seed)
    while not ended:
        observation, reward, terminated, truncated, info = env.step(agent.predict(observation)[0])
        total, ended = total + reward, terminated or truncated
        infos.append(info)
    return total, infos
