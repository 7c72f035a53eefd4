"""The arm in MuJoCo, built from primitives. Constraints are monitored, and stop nothing."""

import mujoco
import numpy as np

from shieldgym.envs.core import scenery
from shieldgym.envs.core.scenery import text
from shieldgym.models.franka import dynamics, self_contact
from shieldgym.models.franka.problem import SLIDING_TIME, ArmProblem

_WHITE, _DARK = 'rgba=".95 .95 .96 1"', 'rgba=".13 .14 .17 1"'
_HULL = 'group="3" rgba=".3 .6 1 .3"'
_BALL, _WOOD = 'size="1" rgba=".33 .53 .75 1"', 'type="box" size="1 1 1" rgba=".87 .73 .54 1"'
_CRATES = (".7 .3 .28", ".33 .42 .62", ".5 .4 .6", ".4 .44 .48")
_MASSLESS = 1e-10


def _capsule(ends: str, radius: float) -> str:
    return f'<geom type="capsule" fromto="{ends}" size="{radius}" {_WHITE}/>'


def _barrel(ends: str, radius: float, colour: str = _WHITE) -> str:
    return f'<geom type="cylinder" fromto="{ends}" size="{radius}" {colour}/>'


def _hub(radius: float, half: float) -> str:
    """A joint's housing, with a dark seam and dark caps."""
    return (
        _barrel(f"0 0 {-half} 0 0 {half}", radius)
        + _barrel("0 0 -.003 0 0 .003", radius + 0.001, _DARK)
        + _barrel(f"0 0 {-half - 0.002} 0 0 {half + 0.002}", 0.65 * radius, _DARK)
    )


# The first link lies inside the base's hull, and the others inside the arm's.
_LOOKS = (
    _capsule("0 0 -.15 0 0 -.05", 0.056) + _barrel("0 0 -.196 0 0 -.19", 0.06, _DARK),
    _hub(0.057, 0.054) + _capsule("0 -.02 0 0 -.16 0", 0.052),
    _barrel("0 0 -.128 0 0 -.122", 0.054, _DARK)
    + _capsule("0 0 -.16 0 0 -.08", 0.052)
    + _capsule("0 0 -.08 .0825 0 0", 0.052),
    _hub(0.055, 0.055) + _capsule("0 0 0 -.0825 .1 0", 0.052),
    _barrel("0 0 -.258 0 0 -.252", 0.053, _DARK)
    + _capsule("0 0 -.284 0 0 -.22", 0.051)
    + _capsule("0 0 -.22 0 0 -.02", 0.039),
    _hub(0.046, 0.043) + _capsule("0 0 0 .088 0 0", 0.04),
    _barrel("0 0 -.025 0 0 .08", 0.043)
    + _barrel("0 0 .05 0 0 .056", 0.044, _DARK)
    + _barrel(f"0 0 .08 0 0 {dynamics.FLANGE}", 0.032, 'rgba=".6 .62 .66 1"'),
)


def build(problem: ArmProblem, with_scene: bool, crates: int = 0) -> mujoco.MjModel:
    """The last of the boxes are the `crates`, which get colours of their own."""
    body = problem.body[0]
    crate = '<geom type="box" size=".028 .028 .028" rgba=".9 .55 .2 1"/>'
    chain = f"""<body name="payload" pos="0 0 {dynamics.PAYLOAD}">
                  <inertial pos="0 0 0" mass="{problem.parameter_prior.mean()}"
                            diaginertia="0 0 0"/>
                  {crate if with_scene and body["mass"].any() else ""}</body>
                <site name="flange" pos="0 0 {dynamics.FLANGE}" rgba="0 0 0 0"/>"""
    for j in reversed(range(dynamics.JOINTS)):
        inertias = dynamics.PRINCIPAL_INERTIAS[j] if body["mass"][j] else (_MASSLESS,) * 3
        chain = f"""
          <body name="link{j + 1}" pos="{text(dynamics.ORIGINS[j])}"
                euler="{90 * dynamics.TURNS[j]} 0 0" gravcomp="1">
            <inertial pos="{text(dynamics.CENTRES[j])}" quat="{text(dynamics.INERTIA_FRAMES[j])}"
                      mass="{body["mass"][j] or _MASSLESS}" diaginertia="{text(inertias)}"/>
            <joint name="joint{j + 1}" armature="{body["armature"][j]}" damping="{body["damping"]}"
                   frictionloss="{problem.friction[j]}" solreffriction="{2 * SLIDING_TIME} 1"/>
            {_hull(j) + _LOOKS[j] if with_scene else ""}{chain}
          </body>"""
    motors = "".join(f'<motor joint="joint{j + 1}"/>' for j in range(dynamics.JOINTS))
    return mujoco.MjModel.from_xml_string(f"""
        <mujoco>
          <option timestep="{problem.period / problem.substeps}" integrator="Euler"
                  tolerance="1e-12" gravity="0 0 {-body["gravity"]}">
            <flag contact="disable" eulerdamp="disable" autoreset="disable"/>
          </option>
          <default><geom contype="0" conaffinity="0" mass="0"/></default>
          {scenery.header((2.4, 2.4, 1.2), centre=(0.3, 0.0, 0.4)) if with_scene else ""}
          <worldbody>{_surroundings(problem, crates) if with_scene else ""}{chain}</worldbody>
          <actuator>{motors}</actuator>
        </mujoco>""")


def _hull(link: int) -> str:
    """Return a link's capsules. Their ends are given in frames that this link does not leave."""
    pose = np.zeros(1, dynamics.POSE).view(np.recarray)[0]
    dynamics.place(np.zeros(dynamics.JOINTS), pose)
    geoms = ""
    for k in np.flatnonzero(np.equal(dynamics.CAPSULE_LINKS, link)):
        ends = pose.points[k : k + 2] - pose.origins[link]
        for j in range(link + 1):
            ends = [dynamics.to_child(j, 1.0, 0.0, end) for end in ends]
        geoms += f"""<geom name="robot_capsule_{k}" type="capsule" size="{dynamics.HULL_RADII[k]}"
                           fromto="{text(np.ravel(ends))}" {_HULL}/>"""
    return geoms


def _base_hull() -> str:
    """Return the two blocks that hold the base and the first link."""
    plinth, column, _ = np.stack([self_contact.LOWS, self_contact.HIGHS], axis=1)
    return f"""
      <geom name="base_plinth" type="box" pos="{text(plinth.mean(axis=0))}"
            size="{text((plinth[1] - plinth[0]) / 2)}" {_HULL}/>
      <geom name="base_column" type="capsule" fromto="{text(column.ravel())}"
            size="{self_contact.RADII[self_contact.COLUMN]}" {_HULL}/>"""


def _surroundings(problem: ArmProblem, crates: int) -> str:
    looks = [_WOOD if is_box else _BALL for is_box in problem.is_box]
    for number, k in enumerate(np.flatnonzero(problem.is_box)[::-1][:crates]):
        looks[k] = f'type="box" size="1 1 1" rgba="{_CRATES[number % len(_CRATES)]} 1"'
    obstacles = "".join(
        f'<geom name="obstacle_{k}" pos="1 1 1" {look}/>' for k, look in enumerate(looks)
    )
    return f"""
      <light cutoff="24" pos="1.2 -.6 3.5" dir="-.27 .17 -1"
             diffuse=".45 .45 .45" specular=".2 .2 .2"/>
      <geom name="obstacle_table" type="plane" size="1.1 1.1 1" material="tiles"/>
      <geom type="box" pos="-.04 0 .03" size=".11 .085 .03" {_WHITE}/>
      <geom type="box" pos="-.04 0 .005" size=".115 .09 .005" {_DARK}/>
      {_barrel("0 0 0 0 0 .138", 0.066)}{obstacles}{_base_hull()}
      <site name="goal" type="box" pos="1 1 1" size="{text([problem.goal_size] * 3)}"
            rgba="{scenery.GOAL_COLOUR}"/>"""
