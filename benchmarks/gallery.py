"""Draw docs/environments.png: a moment from each environment, behind its shield."""

from pathlib import Path

import tyro
from PIL import Image, ImageDraw, ImageOps

import shieldgym
from shieldgym import registry
from shieldgym.envs.drawing import Drawing
from shieldgym.envs.viewer.panel import font

WIDTH, HEIGHT, LABEL, GAP, COLUMNS = 392, 280, 30, 6, 4
# The agent, the shield, the seed, the step, and the camera.
MOMENTS = {
    "DragQuadrotor-v0": ("naive", "gatekeeper", 0, 90, {"zoom": 1.1}),
    "VectorDragQuadrotor-v0": ("naive", "gatekeeper", 0, 52, {"zoom": 1.1, "orbit": -10}),
    "Unicycle-v0": ("naive", "nrto", 0, 11, {"zoom": 1.35, "tilt": -12}),
    "Quadcopter-v0": ("naive", "nrto", 0, 14, {"zoom": 1.0, "orbit": 2, "tilt": -18}),
    "Franka-v0": ("naive", "gatekeeper", 0, 160, {"zoom": 1.2, "orbit": -12}),
    "Terrain-v0": ("naive", "gatekeeper", 0, 118, {"zoom": 1.25}),
    "Collector-v0": ("naive", "gatekeeper", 1, 150, {"zoom": 1.6}),
    "Forest-v0": ("naive", "gatekeeper", 0, 28, {"tilt": 10}),
}


def tile(name: str) -> Image.Image:
    agent, shield, seed, step, camera = MOMENTS[name]
    with shieldgym.make(name, shield, render_mode="rgb_array") as env:
        env.unwrapped.drawing = Drawing(size=(2 * WIDTH, 2 * HEIGHT), panel=False, **camera)
        driver, observation = shieldgym.make_agent(agent, env), env.reset(seed=seed)[0]
        for _ in range(step):
            observation = env.step(driver.predict(observation)[0])[0]
        picture = Image.fromarray(env.render()).reduce(2)
    labelled = Image.new("RGB", (WIDTH, HEIGHT + LABEL), (38, 44, 60))
    labelled.paste(picture)
    ImageDraw.Draw(labelled).text((WIDTH / 2, HEIGHT + LABEL / 2), name, "white", font(19), "mm")
    return labelled


def main(out: Path = Path(__file__).parent.parent / "docs" / "environments.png") -> None:
    names = list(registry.ENVIRONMENTS)
    across, down, rows = WIDTH + GAP, HEIGHT + LABEL + GAP, -(-len(names) // COLUMNS)
    sheet = Image.new("RGB", (COLUMNS * across - GAP, rows * down - GAP), "white")
    for k, name in enumerate(names):
        sheet.paste(tile(name), (k % COLUMNS * across, k // COLUMNS * down))
    ImageOps.posterize(sheet, 7).save(out, optimize=True)
    print(f"{out}: {out.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    tyro.cli(main)
