"""Running an environment against its description, to see whether the stated bounds hold."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
import scipy.optimize

from shieldgym.arrays import FIRST, Array
from shieldgym.errors import InputError, check_integer
from shieldgym.learners.set_membership.system import SystemEstimator, misses
from shieldgym.models.actions import FLOAT32_ROUNDING
from shieldgym.models.system import System, check_system
from shieldgym.wrappers import stack
from shieldgym.wrappers.described import Described

__all__ = ["ModelCheck", "check_model"]

_SAFETY_FACTOR = 2.0
_LONGEST_HOLD = 8
_DISAGREEMENTS = {  # by whether the environment reports a cost
    True: "The environment reports a cost on {} step(s) that keep every constraint of the system. "
    "The shield does not prevent those.",
    False: "The environment reports no cost on {} step(s) that break a constraint of the system. "
    "Its own cost is the one that is counted.",
}


@dataclass(frozen=True, eq=False)
class ModelCheck:
    """What `check_model` found. Print it for a table. Data can refute a bound, and never prove it.

    Attributes:
        steps: How many were checked, and in how many `episodes`.
        refuted: The episodes in which no parameter of the prior fits the stated bounds.
        errors: Each state's largest error in a step that the noise and a gust cannot explain, with
            the parameters that fit its episode best.
        disturbance: A bound that would hold: twice the errors, rounded up.
        parameters: Ranges that would hold with it: the stated ones, widened to those fits.
        visited: The least and the greatest value of each state that was checked, shape (nx, 2).
        doubts: Anything else that suggests a wrong description. It has no bearing on `holds`.
    """

    system: System
    steps: int
    episodes: int
    refuted: int
    errors: Array
    disturbance: Array
    parameters: dict[str, tuple[float, float]]
    visited: Array
    doubts: tuple[str, ...] = ()

    @property
    def holds(self) -> bool:
        return self.refuted == 0

    def __str__(self) -> str:
        system, width = self.system, max(map(len, ("State", *self.system.state_names)))
        verdict = "hold in all" if self.holds else f"are broken in {self.refuted} of"
        lines = [
            f"The stated bounds {verdict} {self.episodes} episodes, over {self.steps} steps.",
            f"{'State':{width}}  {'Stated':>9}  {'Seen':>9}  {'Would hold':>10}  Checked between",
        ]
        for k, name in enumerate(system.state_names):
            low, high = self.visited[k]
            lines.append(
                f"{name:{width}}  {system.disturbance[k]:9.2g}  {self.errors[k]:9.2g}  "
                f"{self.disturbance[k]:10.2g}  {low:.3g} and {high:.3g}"
            )
        if not self.holds:
            ranges = f", parameters={self.parameters}" if self.parameters else ""
            lines.append(
                f"Correct the model, or use disturbance={self.disturbance.tolist()}{ranges}."
            )
        return "\n".join([*lines, *self.doubts])


def check_model(
    env: gym.Env,
    system: System | None = None,
    *,
    steps: int = 5000,
    seed: int = 0,
    agent: Any = None,
    options: dict[str, Any] | None = None,
) -> ModelCheck:
    """Step an environment, and hold each step to the system's bounds.

    An episode ends at its first violation, as a shield never goes beyond that. That last step
    counts unless the model foresees the violation, so a stop beyond a limit need not be modelled.
    That includes a violation that the noise could hide. Every step that a shield certified counts.

    Args:
        env: The environment. One from `shieldgym.wrap` needs no `system`, and keeps its shield,
            which lets random actions visit far more states.
        agent: Anything with `predict`. By default, random actions that last up to 8 steps.
        options: Passed to each reset.
    """
    steps, seed = check_integer("steps", steps, low=1), check_integer("seed", seed, low=0)
    if (described := stack.find(env, Described)) is None or described.system is None:
        env = described = Described(env, check_system(system), own_units=True)
    elif system not in (None, described.system):
        raise InputError("The environment is already described by another System.")
    system, random, episodes = (
        check_system(described.system),
        np.random.default_rng(seed),
        list[Array](),
    )
    taken, disagreements = 0, Counter[bool]()
    while taken < steps:
        start = env.reset(seed=int(random.integers(2**31)), options=options)
        records = _episode(env, described, start, agent, random, steps - taken, disagreements)
        episodes += [records] if len(records) > 1 else []
        taken += len(records)
    if not episodes:
        raise InputError(
            "No step lay within the constraints, so none could be checked. Start "
            "within them, through `options`, or pass an `agent`."
        )
    fits, errors = zip(*(_fit(system, one) for one in episodes), strict=True)
    states, worst = np.vstack([one["state"] for one in episodes]), np.max(errors, axis=0)
    ranges = np.vstack([system.prior.T, fits])
    return ModelCheck(
        system,
        steps=len(states) - len(episodes),
        episodes=len(episodes),
        refuted=sum(_refutes(system, one) for one in episodes),
        errors=worst,
        disturbance=np.array([_rounded_up(_SAFETY_FACTOR * x) for x in worst]),
        parameters={
            name: (-_rounded_up(-low, 3), _rounded_up(high, 3))
            for name, low, high in zip(
                system.parameter_names, ranges.min(axis=0), ranges.max(axis=0), strict=True
            )
        },
        visited=np.column_stack([states.min(axis=0), states.max(axis=0)]),
        doubts=(
            *(_DISAGREEMENTS[costs].format(count) for costs, count in disagreements.items()),
            *_rounding_beyond_noise(system, states),
            *_unstated_wraps(system, np.ptp(states, axis=0), worst),
        ),
    )


def _episode(
    env: gym.Env,
    described: Described,
    start: tuple[Any, dict[str, Any]],
    agent: Any,
    random: Any,
    most: int,
    disagreements: Counter[bool],
) -> Array:
    """Return the measurements from a reset on, for as far as a shield could go."""
    records, hold, ended = [described.measurement.copy()], 0, described.margin < 0
    observation, info = start
    while not ended and len(records) <= most:
        if agent is not None:
            action = agent.predict(observation, episode_start=len(records) == 1)[0]
        elif (hold := hold - 1) < 0:
            hold = random.integers(_LONGEST_HOLD)
            action = _random_action(described, random)
        promised = info.get("certified", False)
        observation, _, terminated, truncated, info = env.step(action)
        (least, greatest), costs = described.margin_bounds, info.get("cost", 0.0) > 0
        if (least >= 0) if costs else (greatest < 0):
            disagreements[costs] += 1
        if not (promised or least >= 0 or _expected_inside(described, records[-1])):
            break
        records.append(described.measurement.copy())
        ended = terminated or truncated or described.margin < 0
    return np.concatenate(records)


def _random_action(described: Described, random: Any) -> Any:
    if isinstance(space := described.action_space, gym.spaces.Discrete):
        return space.start + random.integers(space.n)
    action = random.uniform(-1, 1, described.problem.action_size) * random.random()
    return action if described.own_units is None else described.native(action)


def _rounding_beyond_noise(system: System, states: Array) -> Iterator[str]:
    for name, noise, read in zip(system.state_names, system.noise, states.T, strict=True):
        rounding = FLOAT32_ROUNDING * np.abs(read).max()
        if (read.astype(np.float32) == read).all() and noise < rounding:
            yield (
                f"{name} is read as float32. Unless the environment also keeps it so, its noise "
                f"must be at least {_rounded_up(rounding):.2g}."
            )


def _unstated_wraps(system: System, spans: Array, errors: Array) -> Iterator[str]:
    for k in np.flatnonzero((spans > 0) & (0.9 * spans < errors) & (errors < 1.5 * spans)):
        if errors[k] > system.disturbance[k]:
            yield (
                f"{system.state_names[k]} jumps by about its whole range, {errors[k]:.4g}. If it "
                "wraps, give its true period in `periodic`, and leave its disturbance as it is."
            )


def _expected_inside(described: Described, before: Array) -> bool:
    """Say whether the model, with one parameter or signal at an end, keeps the step inside."""
    system, action = check_system(described.system), described.measurement["action"]
    unknown = np.vstack([system.prior, system.signals])
    middle, shifts = unknown.mean(axis=1), np.diag(np.ptp(unknown, axis=1) / 2)
    guesses = np.vstack([middle, middle + shifts, middle - shifts])
    known = np.tile(np.hstack([before["state"], action]), (len(guesses), 1))
    layouts = np.tile(described.layouts, (len(guesses), 1))
    ends = system.windows.wrap(system.step(np.hstack([known, guesses])))
    return bool((system.rows(np.hstack([ends, layouts])).max(axis=1) <= 0).any())


def _refutes(system: System, records: Array) -> bool:
    estimator = SystemEstimator(system.describe())
    estimator.reset(records[:1], FIRST)
    for k in range(1, len(records)):
        estimator.update(records[k : k + 1])
    return bool(estimator.falsified[0])


def _fit(system: System, records: Array) -> tuple[Array, Array]:
    """Return an episode's best parameters, and each state's largest error with them."""
    moves = records["state"][:-1], records["action"][1:], records["state"][1:]
    scales = (system.disturbance + system.gusts + system.noise).clip(1e-9)
    fit, half = system.prior.mean(axis=1), np.ptp(system.prior, axis=1) / 2

    def residuals(shift: Array) -> Array:
        """The last entries hold parameters in the prior where the data say nothing of them."""
        guess = np.append(fit + half * shift, system.signals.mean(axis=1))
        ends = system.step(np.hstack([*moves[:2], np.tile(guess, (len(records) - 1, 1))]))
        return np.append(system.windows.shortest(moves[2] - ends) / scales, shift)

    def unexplained(shift: Array) -> Array:
        """A signal that stays off its middle biases the first fit, and not this one."""
        return np.append(misses(system, *moves, fit + half * shift) / scales, 1e-3 * shift)

    if len(fit):
        shift = scipy.optimize.least_squares(residuals, np.zeros(len(fit))).x
        if len(system.signals):
            shift = scipy.optimize.least_squares(unexplained, shift).x
        fit = fit + half * shift
    missed = misses(system, *moves, fit)
    gusts = np.divide(missed, system.gusts, out=np.zeros_like(missed), where=system.gusts > 0)
    explained = gusts * system.gusts / max(float(np.linalg.norm(gusts)), 1.0)
    return fit, (missed - explained).max(axis=0)


def _rounded_up(value: float, digits: int = 2) -> float:
    if value == 0 or not math.isfinite(value):
        return float(value)
    places = digits - 1 - math.floor(math.log10(abs(value)))
    return round(math.ceil(round(value * 10.0**places, 6)) / 10.0**places, places)
