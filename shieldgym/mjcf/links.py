"""The rigid-body equations of a robot, by recursions in each link's own frame.

A link is what one joint moves, with its origin at the joint. A parent carries the mass of each
child's subtree as a point at the child's joint. That removes the terms which would cancel only
numerically, so the expressions come out about as small as those derived by hand.

The first three velocities of a free joint are in its body's frame here, where the mass matrix
does not depend on its orientation.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import casadi as ca
import numpy as np

from shieldgym.arrays import Array
from shieldgym.mjcf import rotations
from shieldgym.mjcf.robot import FREE, HINGE, SLIDE, Robot
from shieldgym.mjcf.rotations import SX, constant

_ZERO, _IDENTITY = ca.SX.zeros(3), constant(np.eye(3))


@dataclass(eq=False)
class Link:
    """`offset` and `rotation` place it in its parent. The world is the link without a parent."""

    parent: "Link | None"
    kind: int
    place: int
    axis: Array
    offset: SX
    rotation: SX
    children: list["Link"] = field(default_factory=list)

    @property
    def motions(self) -> list[tuple[SX, SX]]:
        """The linear and the angular velocity that each of its degrees of freedom gives it."""
        axes = [constant(axis) for axis in (np.eye(3) if self.kind == FREE else [self.axis])]
        slides, turns = [(axis, _ZERO) for axis in axes], [(_ZERO, axis) for axis in axes]
        return {FREE: slides + turns, SLIDE: slides, HINGE: turns}[self.kind]


class Mount(NamedTuple):
    """A frame that is fixed to a link."""

    link: Link
    position: Array
    rotation: Array

    def moved(self, position: Array, quaternion: Array) -> "Mount":
        turned = self.rotation @ rotations.matrix(quaternion)
        return Mount(self.link, self.position + self.rotation @ position, turned)


class Links:
    """A robot at given positions.

    Args:
        robot: It has hinges, slides and free joints only.
        positions: Those of the state. The entries of free joints are not read.
        attitudes: The rotation matrix in the world of each free joint, by its place.
        masses: The mass of each body, by its id.
    """

    def __init__(
        self, robot: Robot, positions: SX, attitudes: Mapping[int, SX], masses: Mapping[int, SX]
    ) -> None:
        model, self._robot, self._masses = robot.model, robot, masses
        self.world = Link(None, -1, -1, np.zeros(3), _ZERO, _IDENTITY)
        self.links: dict[int, Link] = {}  # by joint, parents first
        self.mounts = {0: Mount(self.world, np.zeros(3), np.eye(3))}  # by body
        for body in robot.lineage():
            mount = self.mounts[model.body_parentid[body]]
            mount = mount.moved(model.body_pos[body], model.body_quat[body])
            for joint in (j for j in robot.joints if model.jnt_bodyid[j] == body):
                kind, place, axis = (
                    model.jnt_type[joint],
                    robot.places[joint],
                    model.jnt_axis[joint],
                )
                travel = positions[place] - model.qpos0[model.jnt_qposadr[joint]]
                anchor = model.jnt_pos[joint] * (kind == HINGE)
                offset = constant(mount.position + mount.rotation @ anchor)
                rotation = constant(mount.rotation)
                if kind == SLIDE:
                    offset = offset + travel * constant(mount.rotation @ axis)
                elif kind == HINGE:
                    rotation = rotation @ rotations.about(axis, travel)
                else:
                    rotation = attitudes[place]
                self.links[joint] = link = Link(mount.link, kind, place, axis, offset, rotation)
                mount.link.children.append(link)
                mount = Mount(link, -anchor, np.eye(3))
            self.mounts[body] = mount
        self._centres = {
            body: self.mounts[body].moved(model.body_ipos[body], model.body_iquat[body])
            for body in robot.bodies
        }
        self._mass, self._moment, self._subtree_moment = self._gather(masses)
        self._inertia = {link: self._own_inertia(link) for link in self.links.values()}

    def parallel(self) -> list[tuple[int, int, float]]:
        """Return the places of each hinge and a parallel one on it, and their axes' product."""
        pairs = []
        for parent in self.links.values():
            for child in (child for child in parent.children if child.kind == parent.kind == HINGE):
                product = ca.dot(constant(parent.axis), child.rotation @ constant(child.axis))
                if product.is_constant() and abs(sign := rotations.snap(float(product))) == 1:
                    pairs.append((parent.place, child.place, float(sign)))
        return pairs

    def project(self, link: Link, force: SX, torque: SX) -> SX:
        """Return the generalized force of a force and a torque at a link's origin."""
        result = ca.SX.zeros(self._robot.size)
        while link.parent is not None:
            _resolve(result, link, force, torque)
            force = link.rotation @ force
            torque, link = link.rotation @ torque + ca.cross(link.offset, force), link.parent
        return result

    def mass_matrix(self) -> SX:
        """Return it without armature, from the inertias of whole subtrees."""
        matrix, inertias = ca.SX.zeros(self._robot.size, self._robot.size), dict(self._inertia)
        for link in reversed(self.links.values()):
            for child in link.children:
                arms = ca.skew(child.offset) @ ca.skew(child.rotation @ self._subtree_moment[child])
                inertias[link] = inertias[link] + _rotated(inertias[child], child) - (arms + arms.T)
            moment = self._subtree_moment[link]
            for column, (slide, turn) in enumerate(link.motions, link.place):
                force = self._mass[link] * slide + ca.cross(turn, moment)
                torque = inertias[link] @ turn + ca.cross(moment, slide)
                matrix[:, column] = self.project(link, force, torque)
        return ca.triu2symm(ca.triu(matrix))

    def bias(self, velocities: SX) -> SX:
        """Return the Coriolis and centrifugal terms, which stand beside M · acceleration."""
        result, moving = ca.SX.zeros(self._robot.size), {self.world: (_ZERO, _ZERO, _ZERO)}

        def visit(parent: Link, link: Link) -> tuple[SX, SX]:
            """Return its load on its parent, less that of its mass as a point on the parent."""
            spin, spin_up, pull = moving[parent]
            pull = link.rotation.T @ (pull + _swing(spin, spin_up, link.offset))
            spin, spin_up, coriolis = link.rotation.T @ spin, link.rotation.T @ spin_up, _ZERO
            own = constant(link.axis) * velocities[link.place]
            if link.kind == SLIDE:
                coriolis = 2 * ca.cross(spin, own)
            elif link.kind == HINGE:
                spin, spin_up = spin + own, spin_up + ca.cross(spin, own)
            else:
                spin = velocities[link.place + 3 : link.place + 6]
            moving[link] = spin, spin_up, pull + coriolis
            inertia, moment = self._inertia[link], self._moment[link]
            force = _swing(spin, spin_up, moment) + self._mass[link] * coriolis
            torque = inertia @ spin_up + _gyroscopic(inertia, spin)
            torque += ca.cross(moment, pull + coriolis)
            for child in link.children:
                more_force, more_torque = visit(link, child)
                force, torque = force + more_force, torque + more_torque
            _resolve(result, link, force + self._mass[link] * pull, torque)
            force = link.rotation @ force
            return force, link.rotation @ torque + ca.cross(link.offset, force)

        for root in self.world.children:
            visit(self.world, root)
        return result

    def weight(self, gravity: Array, shares: Mapping[int, float]) -> SX:
        """Return the generalized force of gravity on a share of each body's mass."""
        masses, _, moments = self._gather({b: k * self._masses[b] for b, k in shares.items()})
        result, down = ca.SX.zeros(self._robot.size), {self.world: constant(gravity)}
        for parent in (self.world, *self.links.values()):
            for link in parent.children:
                down[link] = local = link.rotation.T @ down[parent]
                _resolve(result, link, masses[link] * local, ca.cross(moments[link], local))
        return result

    def _gather(self, masses: Mapping[int, SX]) -> tuple[dict[Link, SX], ...]:
        """Return each subtree's mass, each link's first moment, and each subtree's first moment."""
        total, own, whole = dict[Link, SX](), dict[Link, SX](), dict[Link, SX]()
        for link in reversed(self.links.values()):
            points = self._points(link, masses, total)
            total[link] = sum((mass for mass, _ in points), ca.SX(0))
            own[link] = _sum([mass * position for mass, position in points])
            whole[link] = sum((child.rotation @ whole[child] for child in link.children), own[link])
        return total, own, whole

    def _points(
        self, link: Link, masses: Mapping[int, SX], subtrees: Mapping[Link, SX]
    ) -> list[tuple[SX, SX]]:
        return [(subtrees[child], child.offset) for child in link.children] + [
            (masses[body], constant(centre.position))
            for body, centre in self._centres.items()
            if centre.link is link
        ]

    def _own_inertia(self, link: Link) -> SX:
        principal = self._robot.model.body_inertia
        terms = [
            ca.SX(ca.DM(centre.rotation * principal[body] @ centre.rotation.T))
            for body, centre in self._centres.items()
            if centre.link is link
        ]
        for mass, position in self._points(link, self._masses, self._mass):
            terms.append(-mass * (ca.skew(position) @ ca.skew(position)))
        return _sum(terms)


def _resolve(result: SX, link: Link, force: SX, torque: SX) -> None:
    for place, (slide, turn) in enumerate(link.motions, link.place):
        result[place] = ca.dot(slide, force) + ca.dot(turn, torque)


def _swing(spin: SX, spin_up: SX, arm: SX) -> SX:
    """Return the acceleration of the end of an arm, relative to its start."""
    return (ca.skew(spin_up) + ca.skew(spin) @ ca.skew(spin)) @ arm


def _gyroscopic(inertia: SX, spin: SX) -> SX:
    """Return spin × (inertia · spin), with equal moments cancelled."""
    diagonal, after, before = ca.diag(inertia), [1, 2, 0], [2, 0, 1]
    gaps = ca.vertcat(
        *(_sum([diagonal[j], -diagonal[i]]) for i, j in zip(after, before, strict=True))
    )
    products = inertia * constant(1 - np.eye(3))
    return gaps * (spin[after] * spin[before]) + ca.cross(spin, products @ spin)


def _rotated(inertia: SX, link: Link) -> SX:
    """Return an inertia in the parent's axes. Its isotropic part needs no rotation."""
    across = int(np.abs(link.axis).argmin())
    even = inertia[across, across] * _IDENTITY
    return ca.triu2symm(ca.triu(link.rotation @ _sum([inertia, -even]) @ link.rotation.T)) + even


def _sum(terms: Sequence[SX]) -> SX:
    """Add matrices, and drop the constants that are only rounding errors of the terms."""
    total = ca.densify(functools.reduce(ca.plus, terms))
    known = [abs(float(x)) for term in terms for x in term.nonzeros() if x.is_constant()]
    for k, entry in enumerate(total.nonzeros()):
        if entry.is_constant() and abs(float(entry)) < 1e-14 * max(known, default=0.0):
            total[k] = 0.0
    return total
