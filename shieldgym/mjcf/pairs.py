"""The pairs of solids that must stay apart, as constraints on the robot's state.

These are the user's pairs, and every pair that MuJoCo could make a contact of, since the equations
of motion hold only while nothing touches the robot.
"""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import mujoco
import numpy as np

from shieldgym.arrays import Array
from shieldgym.mjcf import rotations, solids
from shieldgym.mjcf.audit import Finding
from shieldgym.mjcf.clearance import Solid, clearance
from shieldgym.mjcf.contacts import contact_margins
from shieldgym.mjcf.robot import Robot, name_of
from shieldgym.mjcf.scenery import ALLOWANCE, Scenery, allowance
from shieldgym.mjcf.shapes import Plane, Shape
from shieldgym.mjcf.sides import Side, read_pairs
from shieldgym.mjcf.slopes import Slopes
from shieldgym.mjcf.solids import Part
from shieldgym.models.symbolic.smooth import evaluate

_TOUCHING = 1e-9
_SHARP = 1e-30  # the radius of a corner
_MOST_CELLS = 512  # at once, in the proof that two parts of the robot never meet
_MOST_NAMES = 6
_EDITED = "If you changed its pose after the model was compiled, call mujoco.mj_setConst."


class Row(NamedTuple):
    """One pair as a constraint.

    Attributes:
        name: Such as "fingertip clear of wall".
        function: Of (state, layout), and at most 0 only if the pair is apart by its margin.
        slopes: The true distance changes by at most Σ slopes·|Δstate|, within the position limits.
        bulge: As for a `Constraint`, of (|Δstate|, layout).
    """

    name: str
    function: Callable[..., Any]
    slopes: Array
    bulge: Callable[..., Any]


class Pairs:
    """Everything that the robot must keep clear of.

    Args:
        robot: What moves.
        keep_apart: Pairs of names of geoms, bodies or sites, or of a name and a plain shape.
        poses: Poses in which an episode may start, with their kinematics computed.
        position_limits: The least and the greatest value of each position. The caller must hold
            the robot within them, since `rows` leaves out pairs that cannot meet there.

    Attributes:
        rows: The constraints. Those called in turn on one state object share its frames.
        scenery: Reads the layout that they take.
        findings: What was understood, bounded or refused. After a refusal, the rows are no use.
    """

    def __init__(
        self,
        robot: Robot,
        keep_apart: Iterable[Sequence[str | Shape]],
        poses: Sequence[mujoco.MjData],
        position_limits: Array,
    ) -> None:
        self._robot, self._model, self._poses = robot, robot.model, poses
        self._limits, self._slopes = position_limits, Slopes(robot, position_limits)
        self._frames: tuple[Any, dict[int, tuple[Any, Any]]] = None, {}
        self._state = ca.SX.sym("x", 2 * robot.size)
        self.findings: list[Finding] = []
        wanted = [self._ordered(*pair) for pair in read_pairs(robot, keep_apart, self.findings)]
        possible = {
            self._ordered(*(solids.geom(self._model, k) for k in geoms)): margin
            for geoms, margin in contact_margins(self._model, robot.bodies).items()
        }
        contacts = {pair: gap for pair, gap in possible.items() if self._may_meet(*pair, gap)}
        margins = dict.fromkeys(wanted, 0.0) | {k: max(x, 0.0) for k, x in contacts.items()}
        sides = dict.fromkeys(side for pair in [*wanted, *possible] for side in pair)
        parts = [side for side in sides if isinstance(side, Part)]
        carried = [part for part in parts if self._carries(part)]
        self.scenery = Scenery(self._model, [x for x in parts if x not in carried], carried)
        self.rows = [self._row(*pair, margin) for pair, margin in margins.items()]
        self._list(wanted, "Kept clear of {}.")
        self._list(contacts, "Kept clear of {}, since the equations do not cover a contact.")
        self._list_bounds(len(possible) - len(contacts), parts)
        if possible and self._model.opt.enableflags & int(mujoco.mjtEnableBit.mjENBL_SPECULATIVE):
            text = "It lets a contact push before its geoms are within their margin."
            self._note("refused", "flag speculative", text)
        self._refuse_misplaced(carried)
        self._refuse_contacts(contacts)
        self.findings = list(dict.fromkeys(self.findings))

    def _carries(self, side: Side) -> bool:
        return isinstance(side, Part) and side.body in self._robot.bodies

    def _ordered(self, one: Part, other: Side) -> tuple[Part, Side]:
        """Put the robot first, and two of its parts in one order however they were given."""
        if not isinstance(other, Part) or not self._carries(other):
            return one, other
        swap = not self._carries(one) or (other.body, other) > (one.body, one)
        return (other, one) if swap else (one, other)

    def _solid(self, side: Side, state: Any, layout: Any) -> Solid:
        if not isinstance(side, Part):
            return solids.plain(side)
        if not self._carries(side):
            return self.scenery.solid(side, ca.SX(layout))
        if self._frames[0] is not state or not isinstance(state, ca.SX):
            self._frames = state, self._robot.frames(ca.SX(state)[: self._robot.size])
        return side.local(self._model).placed(*self._frames[1][side.body])

    def _excess(self, one: Part, other: Side, margin: float, state: Any, layout: Any = ()) -> Any:
        return margin - clearance(*(self._solid(side, state, layout) for side in (one, other)))

    def _row(self, one: Part, other: Side, margin: float) -> Row:
        if not isinstance(other, Part):
            normal = solids.plain(other).axes if isinstance(other, Plane) else None
            slopes = self._slopes.between(one, None, normal)
        else:
            slopes = self._slopes.between(one, other, self._steady_normal(other))
            margin += 0.0 if self._carries(other) else allowance(self._model, other)
        for part in (one, other):
            for joint in (
                self._slopes.endless_slides(part, slopes) if isinstance(part, Part) else ()
            ):
                text = (
                    "It slides without a range below a joint that turns, so what it carries has "
                    "no greatest speed and cannot be kept clear of anything. Give it `limits`."
                )
                self._note("refused", name_of(self._model, mujoco.mjtObj.mjOBJ_JOINT, joint), text)
        name = f"{_short(one)} clear of {_short(other)}"
        excess = functools.partial(self._excess, one, other, margin)
        return Row(name, excess, slopes, functools.partial(self._bulge, one, other, margin, slopes))

    def _bulge(
        self, one: Part, other: Side, margin: float, slopes: Array, way: Any, layout: Any = ()
    ) -> Any:
        """Points swerve from their chords, and a chord cuts into a round solid by its sagitta."""
        swerves = self._slopes.swerves(filter(self._carries, (one, other)), slopes)  # type: ignore[arg-type]
        swerve = ca.dot(way, ca.sparsify(ca.DM(swerves)) @ way)
        pair = [self._solid(side, self._state, layout) for side in (one, other)]
        if pair[1].kind == "plane":
            return swerve / 8
        radius = margin + sum(x.radius for x in pair if x.kind in ("sphere", "capsule"))
        return (swerve + ca.dot(slopes, way) ** 2 / ca.fmax(radius, _SHARP)) / 8

    def _steady_normal(self, part: Part) -> Array | None:
        """A floor's normal is taken as fixed, so that moving along it costs no clearance."""
        if part.form != "plane" or self._model.body_weldid[part.body] or not self._poses:
            return None
        normals = np.array([pose.geom_xmat[part.id, 2::3] for pose in self._poses])
        if (normals != normals[0]).any():
            return None
        return self.scenery.normals.setdefault(part, normals[0])

    def _may_meet(self, one: Part, other: Side, margin: float) -> bool:
        """Try to prove that two parts of the robot stay apart, by halving boxes of positions."""
        if not isinstance(other, Part) or not self._carries(other):
            return True
        slopes = self._slopes.between(one, other)[: self._robot.size]
        box = np.where(slopes[:, None] > 0, self._limits, 0.0)
        for motion in self._slopes.chains[one.body] + self._slopes.chains[other.body]:
            if motion.turns and np.ptp(box[motion.place]) > 2 * math.pi:
                box[motion.place] = -math.pi, math.pi
        if not (np.isfinite(box).all() and np.isfinite(slopes).all()):
            return True
        excess = ca.Function("f", [self._state], [self._excess(one, other, margin, self._state)])
        centres, halves = box.mean(axis=1)[None], np.ptp(box, axis=1) / 2
        while 0 < len(centres) <= _MOST_CELLS:
            states = np.hstack([centres, np.zeros_like(centres)])
            values = evaluate(excess.map(len(states)), (len(states),), states)
            if not values.max() < -2 * _TOUCHING:
                return True
            centres = centres[values + slopes @ halves > -_TOUCHING]
            step = halves / 2 * (np.arange(len(halves)) == (slopes * halves).argmax())
            centres, halves = np.vstack([centres - step, centres + step]), halves - step
        return len(centres) > 0

    def _refuse_misplaced(self, carried: Sequence[Part]) -> None:
        """MuJoCo ignores a new pose for a geom or a site that had its body's, until it is told."""
        model, text = self._model, "MuJoCo does not put it where the model says. " + _EDITED
        for pose, part in itertools.product(self._poses[:1], carried):
            frame, kind = (
                pose.xmat[part.body].reshape(3, 3),
                "site" if part.form == "site" else "geom",
            )
            stated, found = getattr(model, kind)(part.id), getattr(pose, kind)(part.id)
            errors = [pose.xpos[part.body] + frame @ stated.pos - found.xpos]
            if kind == "geom":
                errors.append((frame @ rotations.matrix(stated.quat)).ravel() - found.xmat)
            if not np.abs(np.concatenate(errors)).max() <= _TOUCHING:
                self._note("refused", part.name, text)

    def _refuse_contacts(self, contacts: dict[tuple[Part, Any], float]) -> None:
        if not (contacts and self._poses):
            return
        state, layout = self._state, ca.SX.sym("layout", self.scenery.size)
        values = [self._excess(*pair, margin, state, layout) for pair, margin in contacts.items()]
        excess = ca.Function("f", [state, layout], [ca.vertcat(*values)])
        starts = (
            excess(self._robot.state(pose.qpos, pose.qvel), self.scenery.gather(self._model, pose))
            for pose in self._poses
        )
        touching = np.hstack([start.full() for start in starts]).min(axis=1) > -_TOUCHING
        for (one, other), touches in zip(contacts, touching, strict=True):
            if not touches:
                continue
            boxed = [part.name for part in (one, other) if part.boxed]
            if boxed and not all(self._collide(pose, one, other) for pose in self._poses):
                text = (
                    f"Only the box that encloses {' or '.join(boxed)} touches at every start, but "
                    "that box is what must be kept clear. Start them further apart, or let "
                    "spheres, capsules, boxes or cylinders do the colliding."
                )
            else:
                text = (
                    "They touch, or very nearly, at every start, and the equations do not cover a "
                    "contact. If the task does not need it, start them further apart. If they may "
                    "pass through each other, give these two geoms a contype and a conaffinity "
                    "that share no bit, and remove any <pair> of them. Then check that the report "
                    "still lists every other obstacle."
                )
            self._note("refused", f"{one.name} and {other.name}", text)

    def _collide(self, pose: mujoco.MjData, one: Part, other: Part) -> bool:
        spare = copy.copy(pose)
        mujoco.mj_collision(self._model, spare)
        return any({*x.geom} == {one.id, other.id} and not x.exclude for x in spare.contact)

    def _note(self, verdict: Any, element: str, text: str) -> None:
        self.findings.append(Finding(verdict, element, text))

    def _list(self, pairs: Iterable[tuple[Part, Side]], text: str) -> None:
        """One finding for all parts of the robot that keep clear of the same things."""
        partners: dict[Part, dict[Side, None]] = {}
        for one, other in pairs:
            partners.setdefault(one, {})[other] = None
        for others in dict.fromkeys(map(tuple, partners.values())):
            ones = [one for one in partners if tuple(partners[one]) == others]
            self._note("understood", _listed(ones), text.format(_listed(others)))

    def _list_bounds(self, left_out: int, parts: Sequence[Part]) -> None:
        if left_out:
            text = f"{left_out} pair(s) of the robot's geoms cannot meet within the joints' limits."
            self._note("understood", "self-collision", text)
        if sites := [part for part in parts if part.form == "site"]:
            self._note("understood", _listed(sites), "Taken as a point, whatever its size.")
        if boxed := [part for part in parts if part.boxed]:
            self._note("bounded", _listed(boxed, len(boxed)), "Replaced by an enclosing box.")
        if loose := [x for x in self.scenery.obstacles if allowance(self._model, x)]:
            text = f"Free to move, and allowed to settle by {ALLOWANCE * 1000:g} mm in an episode."
            self._note("bounded", _listed(loose, len(loose)), text)


def _short(side: Side) -> str:
    if not isinstance(side, Part):
        return repr(side)
    return side.name.partition('"')[2][:-1] or side.name


def _listed(sides: Sequence[Side], most: int = _MOST_NAMES) -> str:
    names = [side.name if isinstance(side, Part) else repr(side) for side in sides]
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)
