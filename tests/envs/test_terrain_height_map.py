"""A user's own ground, as people save it."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image

import shieldgym
from shieldgym.errors import InputError
from tests.support.terrain_reference import drive

PLACES = np.array([(-9.0, 7.0), (3.0, -4.0), (8.0, 8.0), (0.0, 0.0)])


def hills(x, y):
    return 0.5 + 0.3 * np.sin(0.25 * x) + 0.015 * y


def table(rows=65, columns=49):
    return hills(*np.meshgrid(np.linspace(-10, 10, columns), np.linspace(10, -10, rows)))


def heights(scenario):
    env = shieldgym.make("Terrain-v0", scenario=scenario)
    env.reset(seed=0)
    found = env.unwrapped.plant.ground.at(0, PLACES)[1]
    return found - found[-1]


def grey():
    return Image.fromarray(np.round(255 * table()).astype(np.uint8))


WRITERS = {
    "float.npy": lambda path: np.save(path, table()),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(table()).astype(">f4")),
    "channel.npy": lambda path: np.save(path, table()[..., None] + 1500),
    "coarse.npy": lambda path: np.save(path, table(9, 12)),
    "grey.png": lambda path: grey().save(path),
    "UPPER.PNG": lambda path: grey().convert("RGB").save(path),
    "alpha.png": lambda path: grey().convert("LA").save(path),
    "palette.png": lambda path: grey().convert("P").save(path),
    "deep.png": lambda path: Image.fromarray((65535 * table()).astype(np.uint16)).save(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_form_gives_the_same_ground_with_north_on_top(name, tmp_path):
    WRITERS[name](tmp_path / name)
    assert_allclose(heights(tmp_path / name), hills(*PLACES.T) - 0.5, atol=0.004)


def test_a_toml_file_finds_its_map_beside_it_and_the_agent_crosses_it(tmp_path):
    grey().save(tmp_path / "map.png")
    (tmp_path / "task.toml").write_text('height_map = "map.png"\nheight_scale = 2.0\n')
    assert_allclose(heights(tmp_path / "task.toml"), 2 * hills(*PLACES.T) - 1, atol=0.008)
    env = shieldgym.make("Terrain-v0", "gatekeeper", scenario=tmp_path / "task.toml")
    assert drive(env, shieldgym.make_agent("predicted-reach", env), 0)[:2] == (True, 0)


def saved(value):
    file = io.BytesIO()
    if isinstance(value, Image.Image):
        value.save(file, "PNG")
    else:
        np.save(file, value)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"1,2\n3,4\n", "neither a .npy file nor a PNG"),
        (saved(table())[:500], "damaged or truncated"),
        (saved(table())[:20], "damaged or truncated"),
        (saved(grey())[:100], "damaged or truncated"),
        (saved(np.zeros(9)), r"shape \(9,\)"),
        (saved(np.zeros((2, 5000))), "2 to 4097 rows"),
        (saved(np.array([[None] * 2] * 2)), "type object"),
        (saved(np.array([[0, 1], [np.nan, 1]])), "row 1, column 0"),
        (saved(Image.new("RGB", (4, 4), "red")), "in colour"),
        (saved(Image.new("LA", (4, 4))), "transparent"),
        (saved(Image.new("1", (20000, 10000))), "more than 4097"),
        (saved(1000 * table()), "Lower height_scale"),
        (saved(np.array([[0, 1], [-3.4e38, 1]])), "row 1, column 0"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_map_is_refused_with_its_cause(content, message, tmp_path):
    (tmp_path / "map.npy").write_bytes(content)
    with pytest.raises(InputError, match=message):
        heights(tmp_path / "map.npy")


def test_a_missing_map_is_named():
    with pytest.raises(InputError, match=r"Cannot read nowhere\.png"):
        heights("nowhere.png")
