"""Filming an agent's episodes."""

import contextlib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from shieldgym import registry
from shieldgym.arrays import Array
from shieldgym.claims import claimed
from shieldgym.envs.core.base import PlantOwner
from shieldgym.envs.drawing import Drawing, Moment
from shieldgym.envs.viewer import panel
from shieldgym.errors import InputError, check_number
from shieldgym.evaluation import clips
from shieldgym.evaluation.comparison.episode import Case, Play, Stage
from shieldgym.evaluation.comparison.runner import Runner
from shieldgym.evaluation.comparison.settings import Settings
from shieldgym.evaluation.report.tables import agent_title
from shieldgym.factory.shields import choose_shield
from shieldgym.files import PathLike
from shieldgym.progress import PREPARING, progress_bars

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
    redrawn_starts: int = 0

    def __str__(self) -> str:
        redrawn = f"Starts refused and drawn again: {self.redrawn_starts:,}.\n"
        return (
            f"Episodes: {self.episodes}, successes: {self.successes}, steps: {self.steps:,}, "
            f"interventions: {self.interventions:,}, violations: {self.violations:,}.\n"
            + redrawn * (self.redrawn_starts > 0)
            + f"The clip is {self.path} ({self.frames / self.fps:.1f} s)"
        )


def render(
    env_id: str,
    agent: Any = "naive",
    shield: Any = "default",
    *,
    out: PathLike,
    episodes: int = 1,
    seed: int = 0,
    speed: float = 1.0,
    drawing: Drawing | Mapping[str, Any] | None = None,
    identify: bool = True,
    shield_options: Mapping[str, Any] | None = None,
    wrappers: Iterable[Any] = (),
    overwrite: bool = False,
    progress: bool = True,
    **keywords: Any,
) -> Clip:
    """Film the episodes that `compare` runs on the same seeds, with the shield drawn in the scene.

    Args:
        env_id: A registered environment. A user's own draws itself, and gets the panel on top.
        agent: One agent, in any form that `compare` takes. Where there is no "naive", that stands
            for the environment's first own agent.
        shield: Any that `make` takes, or "default" for the environment's first certified one.
        out: An .mp4 or .gif file. If the run fails or is interrupted, it holds the frames so far.
        speed: Seconds of the episode in one second of the clip.
        drawing: A `Drawing`, or its keywords, such as `{"size": (1280, 720), "panel": False}`.
        wrappers: Gymnasium wrappers to put outside the shield.
        **keywords: Passed to the environment. `max_episode_steps` cuts episodes short.
    """
    entry, speed = registry.environment(env_id), check_number("speed", speed, low=0.01)
    if keywords.setdefault("render_mode", "rgb_array") != "rgb_array":
        raise InputError("render writes a file, so leave out render_mode.")
    drawing = Drawing.of(drawing)
    if entry.make_batch is None and (drawing.zoom, drawing.orbit, drawing.tilt) != (1, 0, 0):
        raise InputError(f"{entry.name} places its own camera, so leave out zoom, orbit and tilt.")
    clip = Clip(clips.check_target(out, drawing.size, overwrite))
    if isinstance(agent, str) and agent == "naive" and agent not in entry.agents:
        agent = next((name for name in entry.agents if name != "random"), "random")
    settings = Settings.checked(
        env_id,
        [agent] if agent is None else agent,
        [choose_shield(shield, entry).with_options(shield_options)],
        episodes=episodes,
        seed=seed,
        sweep=(),
        identify=identify,
        shield_options=None,
        wrappers=wrappers,
        keywords=keywords,
    )
    if len(settings.agents) > 1:
        raise InputError(f"render films one agent at a time, not {len(settings.agents)}.")
    (label,), ((shield_label, choice),) = settings.agents, settings.shields.items()
    names = [entry.name, label] if choice.source is None else [entry.name, label, choice.name]
    cases = [Case(label, shield_label, settings.scale, one) for one in settings.seeds]
    with contextlib.closing(Runner(settings)) as runner:
        runner.pairings()  # which loads the libraries whose threads are then limited
        names[1] = agent_title(label, label in runner.privileged())
        drawing = replace(drawing, caption=drawing.caption or " · ".join(names))
        with claimed(clip.path.parent, [clip.path.name], overwrite), threadpool_limits(1):
            _film(runner, cases, drawing, speed, clip, progress)
    return clip


def _film(
    runner: Runner, cases: list[Case], drawing: Drawing, speed: float, clip: Clip, shown: bool
) -> None:
    rate = speed / runner.build(cases[0]).recorder.host.problem.period
    stride = math.ceil(rate / clips.FASTEST[clip.path.suffix.lower()] - 1e-9)
    clip.fps = rate / stride
    writer = clips.ClipWriter(clip.path, clip.fps)
    try:
        with progress_bars(shown) as bars:
            bar = bars.add_task(PREPARING, total=None)
            for case in cases:
                stage, due = runner.build(case), 0
                play = Play(stage)
                for ended in play.steps(case.seed):
                    step = len(stage.recorder.actions)
                    if ended or step >= due:
                        picture, due = _picture(stage, drawing), step + stride
                        for _ in range(math.ceil(_PAUSE * clip.fps) if ended else 1):
                            writer.add(picture)
                    bars.update(bar, description=f"Filming seed {case.seed}, step", completed=step)
                figures = play.figures(failed=False)
                clip.episodes, clip.steps = clip.episodes + 1, clip.steps + figures["steps"]
                clip.successes += figures["success"]
                clip.interventions += figures["interventions"]
                clip.violations += figures["violations"]
                clip.redrawn_starts += figures["redrawn_starts"]
    finally:
        clip.frames = writer.frames
        writer.close()


def _picture(stage: Stage, drawing: Drawing) -> Array:
    """A built-in environment draws its shield itself. Any other's picture gets the panel."""
    host, infos = stage.recorder.host, stage.recorder.infos
    if isinstance(host, PlantOwner):
        host.drawing = drawing
        return np.asarray(stage.env.render())
    picture = np.asarray(stage.env.render())
    if picture.ndim != 3 or picture.shape[2] not in (3, 4) or picture.dtype != np.uint8:
        raise InputError(
            'With render_mode="rgb_array", the environment\'s render() must return an RGB picture '
            f"of bytes, and returned {picture!r:.80}. Pass that keyword on when it is made."
        )
    picture = panel.fitted(picture[..., :3], drawing)
    if not drawing.panel:
        return picture
    events = [(bool(info.get("intervened")), info["cost"] > 0) for info in infos]
    trail = np.array(events, [("intervened", bool), ("violated", bool)])
    seconds, success = (len(infos) - 1) * host.problem.period, bool(infos[-1].get("is_success"))
    moment = Moment(seconds, trail, success).with_shield(host.shield_view, 0, tube=False)
    return panel.with_panel(picture, moment, drawing.caption)
