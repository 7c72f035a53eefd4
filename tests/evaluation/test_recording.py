import subprocess
import sys

import numpy as np
import pytest
from imageio_ffmpeg import get_ffmpeg_exe
from PIL import Image, ImageSequence

import shieldgym
from shieldgym.cli import main
from shieldgym.envs.drawing import Drawing
from shieldgym.errors import InputError, MissingExtraError
from shieldgym.evaluation import clips
from shieldgym.learners.policy import Policy

ROOM = "DragQuadrotor-v0"
QUICK = {"drawing": {"size": (160, 120)}, "progress": False}


def decoded(path, width, height):
    """Return a file's frames, and what ffmpeg says about it."""
    options = ["-fps_mode", "passthrough", "-f", "rawvideo", "-pix_fmt", "rgb24", "-"]
    result = subprocess.run([get_ffmpeg_exe(), "-i", path, *options], capture_output=True)
    frames = np.frombuffer(result.stdout, np.uint8).reshape(-1, height, width, 3)
    return frames, result.stderr.decode()


def gif_seconds(path):
    with Image.open(path) as gif:
        return sum(frame.info["duration"] for frame in ImageSequence.Iterator(gif)) / 1000


@pytest.mark.slow
@pytest.mark.parametrize("shield", ["none", "gatekeeper"])
def test_a_clip_is_of_the_episodes_that_compare_runs(shield, tmp_path):
    settings = {"episodes": 2, "seed": 3, "max_episode_steps": 60}
    clip = shieldgym.render(
        ROOM, "reckless", shield, out=tmp_path / "a.gif", speed=20, **settings, **QUICK
    )
    rows = shieldgym.compare(ROOM, "reckless", [shield], progress=False, **settings).episodes
    for total in ("steps", "interventions", "violations"):
        assert getattr(clip, total) == sum(getattr(row, total) for row in rows)
    assert (clip.violations > 0, clip.interventions > 0) == (shield == "none", shield != "none")
    assert gif_seconds(clip.path) == pytest.approx(2 * (3 / 20 + 1), abs=0.3)


@pytest.mark.slow
def test_an_agent_that_draws_from_numpy_is_filmed_as_it_is_compared(tmp_path):
    class Dice:
        def __init__(self):
            self.throws = []

        def predict(self, observation, **keywords):
            self.throws.append(np.random.uniform(-1, 1, 3).tolist())  # noqa: NPY002
            return np.array(self.throws[-1]), None

    filmed, compared, settings = Dice(), Dice(), {"seed": 3, "max_episode_steps": 4}
    shieldgym.render(ROOM, {"dice": filmed}, out=tmp_path / "a.gif", **settings, **QUICK)
    shieldgym.compare(ROOM, {"dice": compared}, ["none"], episodes=1, progress=False, **settings)
    assert len(filmed.throws) == 4
    assert filmed.throws == compared.throws[-4:]


@pytest.mark.slow
def test_the_command_writes_what_the_environment_draws_in_real_time(tmp_path, capsys):
    out = tmp_path / "new folder" / "-clip é.MP4"
    flags = "--max-episode-steps 6 --seed 2 --size 320 240 --no-panel --orbit 20"
    assert main(["render", ROOM, "--out", str(out), *flags.split()]) == 0
    assert str(out) in capsys.readouterr().out
    frames, description = decoded(out, 320, 240)
    assert len(frames) == 6 + 20
    assert all(word in description for word in ("h264", "yuv420p", "320x240", " 20 fps"))
    assert list(out.parent.iterdir()) == [out]

    env = shieldgym.make(ROOM, "gatekeeper", render_mode="rgb_array")
    env.reset(seed=2)
    errors = []
    for orbit in (20, 0):
        env.unwrapped.drawing = Drawing(size=(320, 240), panel=False, orbit=orbit)
        errors.append(np.abs(env.render().astype(int) - frames[0]).mean())
    assert errors[0] < 4 < errors[1]


@pytest.mark.slow
def test_a_saved_policy_that_observes_its_shield_is_filmed(tmp_path):
    size = shieldgym.make(ROOM, "gatekeeper", shield_options={"observe_state": True})
    size = size.observation_space.shape[0]
    layers = [np.zeros((3, size))], [np.ones(3)]
    Policy(np.zeros(size), np.ones(size), 10.0, *layers, np.ones(3)).save(tmp_path / "policy.npz")
    settings = {"out": tmp_path / "a.gif", "max_episode_steps": 20, "speed": 20, **QUICK}
    with pytest.raises(InputError, match="only behind its shield"):
        shieldgym.render(ROOM, tmp_path, "none", **settings)
    assert shieldgym.render(ROOM, tmp_path, **settings).interventions > 0


@pytest.mark.slow
@pytest.mark.parametrize(("name", "error"), [("a.mp4", KeyboardInterrupt), ("a.gif", KeyError)])
def test_the_frames_before_a_failure_are_kept(name, error, tmp_path):
    class Failing:
        def predict(self, observation, state, **_):
            if state == 4:
                raise error
            return np.ones(3), (state or 0) + 1

    with pytest.raises(error):
        shieldgym.render(ROOM, Failing(), out=tmp_path / name, speed=0.5, **QUICK)
    assert len(decoded(tmp_path / name, 160, 120)[0]) == 5
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.slow
def test_a_gif_stops_before_it_fills_the_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(clips, "_GIF_PIXELS", 3 * 160 * 120)
    with pytest.raises(InputError, match="ends after 3 frames"):
        shieldgym.render(ROOM, out=tmp_path / "a.gif", **QUICK)
    assert gif_seconds(tmp_path / "a.gif") == 0.3


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"overwrite": False}, "--overwrite"),
        ({"out": "clip.avi"}, "ends in .mp4 or .gif"),
        ({"agent": "niave"}, "Did you mean 'naive'"),
        ({"agent": ["naive", "random"]}, "one agent at a time"),
        ({"shield": "nrto"}, "does not work on"),
        ({"speed": 0}, "speed must be at least"),
        ({"episodes": 0}, "episodes must be"),
        ({"max_episode_steps": -1}, "episodes that end"),
        ({"render_mode": "human"}, "leave out render_mode"),
        ({"drawing": {"size": (321, 240)}}, "even width and height"),
        ({"drawing": {"size": 320}}, "a width and a height"),
        ({"drawing": {"zoom": 0}}, "zoom must be above 0"),
        ({"drawing": {"tubes": False}}, "Did you mean 'tube'"),
        ({"sensor_noise": 1000}, "cannot be certified"),
    ],
)
def test_bad_input_is_named_and_spares_the_old_file(keywords, message, tmp_path):
    old = tmp_path / "old.mp4"
    old.write_text("old")
    with pytest.raises(InputError, match=message):
        shieldgym.render(ROOM, **{"out": old, "overwrite": True, **QUICK, **keywords})
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.slow
def test_only_an_mp4_needs_the_video_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "imageio_ffmpeg", None)
    with pytest.raises(MissingExtraError, match=r"\[video\]"):
        shieldgym.render(ROOM, out=tmp_path / "a.mp4", **QUICK)
    assert shieldgym.render(ROOM, out=tmp_path / "a.gif", max_episode_steps=1, **QUICK).frames


@pytest.mark.slow
def test_an_mp4_that_ffmpeg_did_not_finish_replaces_nothing(tmp_path, monkeypatch):
    (path := tmp_path / "a.mp4").write_text("old")
    writer = clips.ClipWriter(path, 10)
    writer.add(np.zeros((16, 16, 3), np.uint8))
    finish = writer._video.close

    def run_out_of_room():
        finish()
        for scratch in tmp_path.glob(".*"):
            scratch.write_bytes(scratch.read_bytes()[:-9])

    monkeypatch.setattr(writer._video, "close", run_out_of_room)
    with pytest.raises(InputError, match="ffmpeg did not finish"):
        writer.close()
    assert [one.read_text() for one in tmp_path.iterdir()] == ["old"]
