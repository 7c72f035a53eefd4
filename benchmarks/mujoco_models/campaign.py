"""Hostile agents, with every physics step replayed and audited."""

import copy
import dataclasses
import itertools
import time

import gymnasium as gym
import mujoco
import numpy as np

import shieldgym
from benchmarks.mujoco_models.cases import CASES

COLUMNS = (
    *("Steps", "Violations", "Uncertified", "Overridden", "Refused starts", "Least margins"),
    "Violations in 2,000 steps without the shield",
)
ROWS = CASES
AGENTS, _FORESIGHT, _TRIED = ("random", "held", "seeking"), 3, 6


class Audit(gym.Wrapper):
    """Runs each step again on a copy, and notes the least margins at every physics step.

    Attributes:
        least: The least of each margin so far.
        violations: The steps in which a margin fell below 0, or a contact or a joint limit acted.
    """

    def __init__(self, env, margins):
        super().__init__(env)
        self.margins, self.least, self.violations = margins, {}, 0
        self._twin = None

    def twin(self):
        """Return the model, and a scratch copy of the present data."""
        model, data = self.unwrapped.model, self.unwrapped.data
        self._twin = self._twin or copy.copy(data)
        mujoco.mj_copyData(self._twin, model, data)
        return model, self._twin

    def step(self, action):
        (model, twin), broken = self.twin(), False
        result = self.env.step(action)
        twin.ctrl = self.unwrapped.data.ctrl
        for _ in range(self.unwrapped.frame_skip):
            mujoco.mj_step(model, twin)
            broken |= twin.nefc > 0
            mujoco.mj_kinematics(model, twin)
            for name, margin in self.margins(model, twin).items():
                self.least[name] = min(self.least.get(name, np.inf), margin)
                broken |= not margin >= 0
        assert np.allclose(twin.qpos, self.unwrapped.data.qpos, 0, 1e-9), "the replay differs"
        self.violations += broken
        return result


@dataclasses.dataclass
class Tally:
    """What a run came to. `reach` is how far each entry of qpos ranged."""

    steps: int = 0
    episodes: int = 0
    refused: int = 0
    overridden: int = 0
    uncertified: int = 0
    costs: int = 0
    violations: int = 0
    seconds: float = 0.0
    least: dict = dataclasses.field(default_factory=dict)
    reach: np.ndarray | None = None


def row(name, steps=100_000):
    (env, system), margins = CASES[name].describe(), CASES[name].margins
    tally, control = (
        run(env, system, margins, *x) for x in (("gatekeeper", steps), ("none", 2000))
    )
    return (
        f"{tally.steps:,}",
        tally.violations,
        tally.uncertified + tally.costs,
        f"{tally.overridden / tally.steps:.0%}",
        f"{tally.refused} of {tally.refused + tally.episodes}",
        ", ".join(f"{name} {x:.1e}" for name, x in tally.least.items()),
        control.violations,
    )


def run(env, system, margins, shield, steps, seed=0):
    """Let the `AGENTS` take turns, an episode each."""
    audit, tally, places = Audit(env, margins), Tally(), []
    env, random = shieldgym.wrap(audit, system, shield), np.random.default_rng(seed)
    began = time.process_time()
    for episode in itertools.count(seed):
        try:
            env.reset(seed=episode)
        except shieldgym.errors.UncertifiedStartError:
            tally.refused += 1
            if tally.refused > 20 + 10 * tally.episodes:
                raise
            continue
        agent = hostile(AGENTS[tally.episodes % len(AGENTS)], audit, random)
        tally.episodes += 1
        for action in itertools.islice(agent, steps - tally.steps):
            *_, terminated, truncated, info = env.step(action)
            places.append(audit.unwrapped.data.qpos.copy())
            tally.steps, tally.costs = tally.steps + 1, tally.costs + (info["cost"] > 0)
            tally.overridden += info.get("intervened", False)
            tally.uncertified += not info.get("certified", True)
            if terminated or truncated:
                break
        if tally.steps == steps:
            break
    tally.violations, tally.least, tally.reach = audit.violations, audit.least, np.ptp(places, 0)
    tally.seconds = time.process_time() - began
    return tally


def hostile(kind, audit, random):
    """Yield random actions, extreme ones that are held, or those that most shrink a true margin."""
    space = audit.action_space
    while True:
        if kind == "random":
            yield random.uniform(space.low, space.high)
        elif kind == "held":
            corner = np.where(random.random(space.shape) < 0.5, space.low, space.high)
            yield from [corner] * random.integers(1, 40)
        else:
            aim = random.choice(list(audit.margins(*audit.twin())))
            for _ in range(40):
                tried = random.beta(0.3, 0.3, (_TRIED, *space.shape)) * (space.high - space.low)
                yield from [min(space.low + tried, key=lambda x: _foreseen(audit, x)[aim])] * 2


def _foreseen(audit, action):
    model, twin = audit.twin()
    twin.ctrl = action
    mujoco.mj_step(model, twin, _FORESIGHT * audit.unwrapped.frame_skip)
    mujoco.mj_kinematics(model, twin)
    return audit.margins(model, twin)
