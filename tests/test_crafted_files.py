"""A small file that asks for much memory or stack is refused by name, within little memory."""

import json
import shutil
import tomllib
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch

import shieldgym
from shieldgym import files
from shieldgym.controllers.nrto import AffinePolicy, Ellipsoid
from shieldgym.envs.terrain.height_map import read_height_map
from shieldgym.errors import InputError, MissingExtraError
from shieldgym.evaluation.fitting import DragSet
from shieldgym.learners.sb3_models import SavedModel
from shieldgym.models.sparse_gp import ResidualModel

DATA, ROOM = Path(__file__).parent / "data", "DragQuadrotor-v0"
ARCHIVE_READERS = [shieldgym.load_policy, AffinePolicy.load, Ellipsoid.load, ResidualModel.load]


def assert_refused(read, path, reason):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=f"{path.name}.*{reason}"):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


def declared(header):
    """Return a .npy file that has this header, and 8 bytes of data."""
    return b"\x93NUMPY\x01\x00" + len(header).to_bytes(2, "little") + header.encode() + bytes(8)


def shaped(shape, descr="<f8"):
    return declared(repr({"descr": descr, "fortran_order": False, "shape": shape}))


def zipped(path, entries, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, content in entries.items():
            archive.writestr(name, content)
    return path


def edited_policy(path, header=(), **arrays):
    with np.load(DATA / "policy-1" / "policy.npz") as old:
        text = json.dumps({**json.loads(old["header"].item()), **dict(header)})
        np.savez(path, **{**old, "header": text, **arrays})
    return path


TOMLS = {
    "key": (".".join("k" * 2500) + " = 0", "too many dots"),
    "quoted key": (" . ".join(['"=,#"', "'['"] * 1200) + " = 0", "too many dots"),
    "table": (f"[{'.'.join('k' * 2500)}]", "too many dots"),
    "inline key": (f"room = {{{'.'.join('k' * 2500)} = 0}}", "too many dots"),
    "key after a string": ('a = """\\"""x""""\n' + ".".join("k" * 2500) + " = 0", "too many dots"),
    "many keys": ("".join(f"k{n}.b.c.d.e.f.g = 0\n" for n in range(3000)), "too many dots"),
    "arrays": ("room = " + "[" * 100 + "]" * 100, "nested more than 64"),
    "more arrays": ("room = " + "[" * 9000, "nested more than 64"),
    "inline tables": ("room = " + "{k = " * 100 + "0" + "}" * 100, "nested more than 64"),
    "number": ("speed_limit = 0x" + "f" * 4000, "over 200 characters"),
}


@pytest.mark.parametrize("case", TOMLS)
def test_a_scenario(case, tmp_path):
    text, reason = TOMLS[case]
    (path := tmp_path / "odd.toml").write_text(text)
    assert_refused(lambda path: shieldgym.make(ROOM, scenario=path), path, reason)


def test_dots_in_comments_strings_and_numbers_are_no_keys(tmp_path):
    dots = "a." * 300
    text = f"# it's {dots}\na = '{dots}\\'\nb = \"\\\"{dots}\" # \"\nc = '''\n'{dots}\n'''\n"
    text += f'd = """\n""{dots}"""\ne.f."{dots}" = {[0.5] * 20_000}\n'
    (path := tmp_path / "fine.toml").write_text(text)
    assert files.read_toml(path, 2**20) == tomllib.loads(text)


@pytest.mark.parametrize("read", ARCHIVE_READERS)
@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (shaped((10**6, 10**6)), "declares the shape"),
        (shaped((10**12, 0)), "declares the shape"),
        (shaped((-(10**6), -(10**6))), "declares the shape"),
        (shaped((), "<U400000000"), "declares the shape"),
        (shaped((10**12,), "<U0"), "declares the shape"),
        (declared("{'shape': " + "(" * 5000), "header"),
        (declared("{'shape': (1,"), "header"),
    ],
    ids=range(7),
)
def test_an_array_in_an_archive(read, content, reason, tmp_path):
    assert_refused(read, zipped(tmp_path / "odd.npz", {"header.npy": content}), reason)


@pytest.mark.parametrize("content", [shaped((10**6, 10**6)), declared("{'shape': (1,")], ids=[0, 1])
def test_a_height_map(content, tmp_path):
    (path := tmp_path / "odd.npy").write_bytes(content)
    assert_refused(read_height_map, path, "(shape|header)")


@pytest.mark.parametrize(
    ("method", "reason"), [(zipfile.ZIP_DEFLATED, "unpacks to"), (zipfile.ZIP_BZIP2, "deflate")]
)
def test_an_archive_that_swells(method, reason, tmp_path):
    path = zipped(tmp_path / "checkpoint.pt", {"header.npy": bytes(2**24 + 1)}, method)
    assert_refused(shieldgym.load_policy, path, reason)
    assert_refused(SavedModel, path, reason)
    with pytest.raises(ValueError, match=reason):
        files.read_weights(path)


def test_layers_that_would_broadcast_into_a_square(tmp_path):
    path = edited_policy(tmp_path / "odd.npz", mean=np.ones(5000), scale=np.ones((5000, 1)))
    assert_refused(shieldgym.load_policy, path, "do not fit")


def test_json_that_is_deep_or_overflows(tmp_path):
    deep = json.loads("[" * 500 + "]" * 500)
    for header, reason in (({"training": {"a": deep}}, "nested"), ({"clip": 10**400}, "too large")):
        assert_refused(shieldgym.load_policy, edited_policy(tmp_path / "odd.npz", header), reason)
    drags = DragSet((np.eye(2), np.eye(2)), "linear", "body", (0.0, 1.0), (1.0, 1.0), 0.0)
    drags.save(path := tmp_path / "odd.json")
    content = json.loads(path.read_text())
    for polygon, reason in ((deep, "nested"), ([[10**400, 0]], "too large")):
        path.write_text(json.dumps({**content, "polygons": [polygon] * 2}))
        assert_refused(DragSet.load, path, reason)
    folder = Path(shutil.copytree(DATA / "results-2", tmp_path / "old"))
    content = json.loads((folder / "run.json").read_text())
    (folder / "run.json").write_text(json.dumps({**content, "traces": deep}))
    assert_refused(lambda path: shieldgym.load_results(path.parent), folder / "run.json", "nested")


@pytest.mark.slow
def test_a_checkpoint_that_holds_something_else(tmp_path):
    torch.save([torch.zeros(1)], tmp_path / "checkpoint.pt")
    with pytest.raises(InputError, match=r"checkpoint\.pt is damaged"):
        shieldgym.train(ROOM, steps=64, out=tmp_path)


@pytest.mark.parametrize("version", ["2.9.1+cu128", "1.13.0"])
def test_an_old_torch_opens_no_checkpoint(version, tmp_path, monkeypatch):
    torch.save({}, path := tmp_path / "checkpoint.pt")
    monkeypatch.setattr(torch, "__version__", "2.10.0a0+git")
    assert files.read_weights(path) == {}
    monkeypatch.setattr(torch, "__version__", version)
    monkeypatch.delattr(torch, "load")
    with pytest.raises(MissingExtraError, match=r"torch 2\.10 or later"):
        shieldgym.train(ROOM, steps=64, out=tmp_path)
