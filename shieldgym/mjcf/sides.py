"""Reading `keep_apart`: which geoms, sites and plain shapes the user means."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import cast

import mujoco
from mujoco import mjtObj

from shieldgym.errors import InputError, check_choice
from shieldgym.mjcf import solids
from shieldgym.mjcf.audit import Finding
from shieldgym.mjcf.robot import Robot
from shieldgym.mjcf.shapes import Shape
from shieldgym.mjcf.solids import Part

Side = Part | Shape
_KINDS = {"geom": mjtObj.mjOBJ_GEOM, "body": mjtObj.mjOBJ_BODY, "site": mjtObj.mjOBJ_SITE}
_FORM = (
    "keep_apart is a list of pairs, such as [('hand', 'wall'), ('hand', Ball([0, 0, 1], 0.1))]. "
    "Each side is the name of a geom, a body or a site, or a plain shape"
)


def read_pairs(
    robot: Robot, keep_apart: object, findings: list[Finding]
) -> Iterator[tuple[Part, Side]]:
    """Yield each pair of solids with a part of the robot first, and note names of two meanings."""
    if isinstance(keep_apart, str | Mapping) or not isinstance(keep_apart, Iterable):
        raise InputError(f"{_FORM}. This is {keep_apart!r}.")
    model, welds = robot.model, robot.model.body_weldid
    for pair in keep_apart:
        if not (
            isinstance(pair, Sequence)
            and not isinstance(pair, str)
            and len(pair) == 2
            and all(isinstance(side, str | Shape) for side in pair)
        ):
            raise InputError(f"{_FORM}. One entry is {pair!r}.")
        sides = ([x] if isinstance(x, Shape) else _named(model, x, findings) for x in pair)
        for both in itertools.product(*sides):
            ours = [x for x in both if isinstance(x, Part) and x.body in robot.bodies]
            if not ours:
                raise InputError(
                    f"In keep_apart, neither side of {pair!r} moves with the robot, so no action "
                    "can keep them apart."
                )
            if len(ours) == 2 and welds[ours[0].body] == welds[ours[1].body]:
                raise InputError(
                    f"In keep_apart, the sides of {pair!r} cannot move relative to each other: "
                    "no joint lies between them."
                )
            if all(isinstance(x, Part) and x.form == "site" for x in both):
                raise InputError(
                    f"In keep_apart, both sides of {pair!r} are sites. A site counts as a point, "
                    "so they could never overlap. Name a geom on one side."
                )
            yield ours[0], cast(Side, both[both[0] is ours[0]])


def _named(model: mujoco.MjModel, name: str, findings: list[Finding]) -> list[Part]:
    kind, _, bare = name.partition(":")
    meanings = _meanings(model, name, _KINDS) or _meanings(model, bare, _KINDS.keys() & {kind})
    if not meanings:
        counts = zip(_KINDS.items(), (model.ngeom, model.nbody, model.nsite), strict=True)
        names = [
            f"{word}:{known}" if kind in _KINDS and bare else known
            for (word, code), count in counts
            for index in range(count)
            if (known := mujoco.mj_id2name(model, code, index))
        ]
        check_choice("geom, body or site", name, dict.fromkeys(names))
    filled = {word: parts for word, parts in meanings.items() if parts}
    if not filled:
        raise InputError(
            f"In keep_apart, the body {name!r} has no geoms of its own. Name a geom, a site, or a "
            "body that has some."
        )
    word, parts = next(iter(filled.items()))
    if others := [f'"{other}:{name}"' for other in filled if filled[other] != parts]:
        text = f"It is taken to be the {word}. For another meaning, write {' or '.join(others)}."
        findings.append(Finding("understood", f'"{name}" in keep_apart', text))
    return parts


def _meanings(model: mujoco.MjModel, name: str, words: Iterable[str]) -> dict[str, list[Part]]:
    meanings = {}
    for word in words:
        if name and (index := mujoco.mj_name2id(model, _KINDS[word], name)) >= 0:
            if word == "body":
                geoms = (model.geom_bodyid == index).nonzero()[0].tolist()
                meanings[word] = [solids.geom(model, k) for k in geoms]
            else:
                meanings[word] = [(solids.geom if word == "geom" else solids.site)(model, index)]
    return meanings
