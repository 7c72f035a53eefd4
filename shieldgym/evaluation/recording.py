"""Filming an agent's episodes."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from threadpoolctl import threadpool_limits

from shieldgym import factory, registry
from shieldgym.envs.drawing import Drawing
from shieldgym.errors import InputError, check_integer, check_number
from shieldgym.evaluation import clips
from shieldgym.evaluation.comparison import agents as entrants
from shieldgym.evaluation.comparison.episode import seed_agent, seeded_globals
from shieldgym.evaluation.progress import PREPARING, progress_bars
from shieldgym.files import PathLike

__all__ = ["Clip", "render"]

_PAUSE = 1.0  # seconds for which an episode's last picture stays


@dataclass
class Clip:
    """A file that `render` wrote, and the totals over its episodes."""

    path: Path
    frames: int = 0
    fps: float = 0.0
    episodes: int = 0
    steps: int = 0
    successes: int = 0
    interventions: int = 0
    violations: int = 0

    def __str__(self) -> str:
        return (
            f"Episodes: {self.episodes}, successes: {self.successes}, steps: {self.steps:,}, "
            f"interventions: {self.interventions:,}, violations: {self.violations:,}.\n"
            f"The clip is {self.path} ({self.frames / self.fps:.1f} s)"
        )


def render(
    env_id: str,
    agent: Any = "naive",
    shield: str | None = "default",
    *,
    out: PathLike,
    episodes: int = 1,
    seed: int = 0,
    speed: float = 1.0,
    drawing: Drawing | Mapping[str, Any] | None = None,
    identify: bool = True,
    shield_options: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **keywords: Any,
) -> Clip:
    """Film the episodes that `compare` runs on the same seeds, with the shield drawn in the scene.

    Args:
        agent: One agent, in any form that `compare` takes.
        shield: A shield's name, "none", or "default" for the environment's first.
        out: An .mp4 or .gif file. If the run fails or is interrupted, it holds the frames so far.
        speed: Seconds of the episode in one second of the clip.
        drawing: A `Drawing`, or its keywords, such as `{"size": (1280, 720), "panel": False}`.
        **keywords: Passed to the environment. `max_episode_steps` cuts episodes short.
    """
    name = registry.environment_name(env_id)
    episodes, seed = check_integer("episodes", episodes, low=1), check_integer("seed", seed, low=0)
    speed = check_number("speed", speed, low=0.01)
    if keywords.get("max_episode_steps") == -1:
        raise InputError("render needs episodes that end: max_episode_steps cannot be -1.")
    if keywords.setdefault("render_mode", "rgb_array") != "rgb_array":
        raise InputError("render writes a file, so leave out render_mode.")
    drawing = Drawing.of(drawing)
    clip = Clip(clips.check_target(out, drawing.size, overwrite))
    if shield == "default":
        shield = registry.ENVIRONMENTS[name].shields[0]
    factory.check_shield(name, shield)
    (label, agent), *others = entrants.labelled(agent, name).items()
    if others:
        raise InputError(f"render films one agent at a time, not {1 + len(others)}.")

    with factory.make(name, identify=False, **keywords) as bare:
        options, needed = dict(shield_options or {}), entrants.observation_size(agent)
        shielded = shield not in (None, factory.NO_SHIELD)
        if shielded and needed is not None:
            options["observe_state"] = (needed,) != bare.observation_space.shape
        env = factory.add_wrappers(bare, shield, identify, options)
        caption = " · ".join([name, label, shield] if shield and shielded else [name, label])
        drawing = replace(drawing, caption=drawing.caption or caption)
        env.unwrapped.drawing = drawing
        built = entrants.build(agent, env, label)

        def fresh() -> Any:
            return entrants.build(agent, env, label) if isinstance(agent, str) else built

        with threadpool_limits(1):  # with `fresh`, as `Runner` does, so that episodes are the same
            _film(env, fresh, range(seed, seed + episodes), speed, clip, progress)
    return clip


def play(env: gym.Env, agent: Any, seed: int) -> Iterator[tuple[dict[str, Any], bool]]:
    """Yield `info`, and whether the episode has ended, after the reset and after each step."""
    with seeded_globals(seed):
        observation, info = env.reset(seed=seed)
        seed_agent(agent, seed)
        state, first, ended = None, True, False
        yield info, ended
        while not ended:
            action, state = agent.predict(
                observation, state=state, episode_start=np.array([first]), deterministic=True
            )
            observation, _, terminated, truncated, info = env.step(action)
            first, ended = False, terminated or truncated
            yield info, ended


def _film(
    env: Any, fresh: Callable[[], Any], seeds: range, speed: float, clip: Clip, shown: bool
) -> None:
    rate = speed / env.unwrapped.problem.period
    stride = math.ceil(rate / clips.FASTEST[clip.path.suffix.lower()] - 1e-9)
    clip.fps = rate / stride
    writer = clips.ClipWriter(clip.path, clip.fps)
    try:
        with progress_bars(shown) as bars:
            bar = bars.add_task(PREPARING, total=None)
            for seed in seeds:
                for step, (info, ended) in enumerate(play(env, fresh(), seed)):
                    if ended or step % stride == 0:
                        picture = env.render()
                        for _ in range(math.ceil(_PAUSE * clip.fps) if ended else 1):
                            writer.add(picture)
                    clip.interventions += info.get("intervened", False)
                    clip.violations += info["cost"] > 0
                    bars.update(bar, description=f"Filming seed {seed}, step", completed=step)
                clip.episodes, clip.steps = clip.episodes + 1, clip.steps + step
                clip.successes += info["is_success"]
    finally:
        clip.frames = writer.frames
        writer.close()
