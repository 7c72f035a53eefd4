"""The pairs that must stay apart, against MuJoCo's own contacts and geometry."""

import pickle
import subprocess
import sys
from pathlib import Path

import casadi as ca
import gymnasium
import mujoco
import numpy as np
import pytest

from shieldgym.errors import InputError
from shieldgym.mjcf.contacts import contact_margins
from shieldgym.mjcf.pairs import Pairs
from shieldgym.mjcf.robot import Robot
from shieldgym.mjcf.shapes import Ball, Box, Capsule, Cylinder, Plane
from shieldgym.models.symbolic.graph import check_operations

ASSETS = """<asset><mesh name="wedge" vertex="0 0 0  .3 0 0  0 .2 0  0 0 .1  .1 .1 .2"/>
    <hfield name="hills" nrow="2" ncol="2" size=".5 .5 .2 .1" elevation="0 0 0 1"/></asset>"""
ROOM = f"""<mujoco>{ASSETS}<worldbody>
    <geom name="floor" type="plane" size="1 1 1"/>
    <geom name="pillar" type="cylinder" size=".1 .5" pos="2 0 .5"/>
    <site name="mark" pos="0 2 0"/>
    <body name="shelf" pos="0 -2 1"><geom name="shelf" type="box" size=".3 .2 .1"/></body>
    <body name="ghost" mocap="true" pos="-2 0 1"><geom name="ghost" type="capsule" size=".1 .2"/>
    </body>
    <body name="vase" pos="2 2 .1"><freejoint/><geom name="vase" type="box" size=".1 .1 .1"/></body>
    <body name="goal" mocap="true"><geom size=".1" contype="0" conaffinity="0"/></body>
    <body name="cart" pos="0 0 .2">
        <joint name="x" type="slide" axis="1 0 0"/><joint name="turn" axis="0 0 1"/>
        <geom name="cart" size=".1"/><geom name="nose" size=".05" pos=".3 0 0"/>
        <site name="tip" pos=".4 0 0"/>
        <body name="bare"/>
    </body></worldbody><actuator><motor joint="x"/></actuator></mujoco>"""


def posed(model):
    data = mujoco.MjData(model)
    mujoco.mj_kinematics(model, data)
    return data


def build(xml, keep_apart=(), limits=None, named=()):
    model = mujoco.MjModel.from_xml_string(xml)
    robot, data = Robot(model, named), posed(model)
    limits = np.tile([-np.inf, np.inf], (robot.size, 1)) if limits is None else np.array(limits)
    return Pairs(robot, keep_apart, [data], limits), robot, data


def values_of(pairs, robot):
    state, layout = ca.SX.sym("x", 2 * robot.size), ca.SX.sym("layout", pairs.scenery.size)
    rows = ca.vertcat(*(row.function(state, layout) for row in pairs.rows))
    function = ca.Function("rows", [state, layout], [rows])
    check_operations(function, "rows")
    return lambda data: (
        function(robot.state(data.qpos, data.qvel), pairs.scenery.read(robot.model, data))
        .full()
        .ravel()
    )


def said(pairs, verdict):
    return "\n".join(f"{x.element} {x.text}" for x in pairs.findings if x.verdict == verdict)


def random_model(rng, *, rules=False, spread=0.3, forms=("sphere", "capsule", "cylinder", "box")):
    """A branching robot among obstacles. With `rules`, what collides with what is random too."""
    geoms, bodies = [], []

    def numbers(count, low, high):
        return " ".join(map(str, rng.uniform(low, high, count)))

    def geom(form=None):
        geoms.append(f"g{len(geoms)}")
        form = form or rng.choice(forms)
        text = 'mesh="wedge"' if form == "mesh" else f'size="{numbers(3, 0.03, 0.15)}"'
        if rules:
            text += f' contype="{rng.integers(4)}" conaffinity="{rng.integers(4)}"'
            text += f' margin="{numbers(1, 0, 0.02)}" gap="{numbers(1, 0, 0.02)}"'
            text += f' adhesion="{int(rng.random() < 0.2)}"'
        return f'<geom name="{geoms[-1]}" type="{form}" {text} {pose()}/>'

    def pose():
        return f'pos="{numbers(3, -spread, spread)}" quat="{numbers(4, -1, 1)}"'

    def joint(kind):
        place = f'axis="{numbers(3, -1, 1)}" pos="{numbers(3, -0.1, 0.1)}"'
        return (
            f'<joint type="{kind}" {place} ref="{numbers(1, -0.1, 0.1) if kind != "ball" else 0}"/>'
        )

    def body(inside, depth=0, extra=""):
        bodies.append(f"b{len(bodies)}")
        head = f'<body name="{bodies[-1]}" {pose()} {extra}>{inside}{geom()}'
        for _ in range(rng.integers(1, 3) if depth else 0):
            kinds = rng.choice(["hinge", "hinge", "slide"], rng.integers(3))
            head += body(
                joint("ball") if rng.random() < 0.1 else "".join(map(joint, kinds)), depth - 1
            )
        return head + "</body>"

    root = rng.choice(['<freejoint name="root"/>', '<joint name="root"/>'])
    mounted = "free" not in root and rng.random() < 0.5
    mount = 'mocap="true"' * bool(rng.random() < 0.5)
    world = body(body(root, 2), extra=mount) if mounted else body(root, 2)
    world += geom("plane") + body("") + body("", extra='mocap="true"') + body("<freejoint/>")
    contact = flags = ""
    for _ in range(2 * rules):
        contact += '<exclude body1="{}" body2="{}"/>'.format(*rng.choice(bodies, 2, replace=False))
        one, other = rng.choice(geoms, 2, replace=False)
        contact += f'<pair geom1="{one}" geom2="{other}" margin="{numbers(1, 0, 0.05)}" gap=".01"/>'
    for name, value in (("filterparent", "disable"), ("override", "enable")):
        flags += f' {name}="{value}"' * bool(rules and rng.random() < 0.3)
    return f"""<mujoco><compiler angle="radian"/>{ASSETS}
        <option o_margin=".015"><flag {flags}/></option>
        <worldbody>{world}</worldbody><contact>{contact}</contact></mujoco>"""


def random_limits(xml):
    robot = Robot(mujoco.MjModel.from_xml_string(xml), ["root"])
    slides = robot.model.jnt_type[robot.model.dof_jntid[robot.dofs]] == mujoco.mjtJoint.mjJNT_SLIDE
    limits = np.where(slides[:, None], [-0.1, 0.3], [-3.0, 3.0])
    limits[: 3 * (robot.model.joint("root").type[0] == mujoco.mjtJoint.mjJNT_FREE)] = -0.4, 0.4
    return limits


def place(robot, data, positions):
    robot.write(np.append(positions, np.zeros(robot.size)), data)
    mujoco.mj_kinematics(robot.model, data)


def pushing(model, data):
    mujoco.mj_collision(model, data)
    return {tuple(sorted(x.geom.tolist())): x for x in data.contact if not x.exclude}


def geoms_of(model, row):
    return tuple(sorted(model.geom(name).id for name in row.name.split(" clear of ")))


@pytest.mark.parametrize("seed", range(40))
def test_the_pairs_and_margins_are_those_of_mujoco(seed):
    rng = np.random.default_rng(seed)
    xml = random_model(rng, rules=True, spread=0.002, forms=["sphere"])  # all of them overlap
    model = mujoco.MjModel.from_xml_string(xml)
    robot, data = Robot(model, ["root"]), posed(model)
    margins, welds = contact_margins(model, robot.bodies), model.body_weldid[model.geom_bodyid]
    real = {
        pair: contact.includemargin
        for pair, contact in pushing(model, data).items()
        if set(model.geom_bodyid[list(pair)]) & set(robot.bodies) and np.ptp(welds[list(pair)])
    }
    assert margins.keys() == real.keys()
    assert all(margins[pair] >= margin for pair, margin in real.items())


@pytest.mark.parametrize("seed", range(12))
def test_no_contact_pushes_while_its_row_holds(seed):
    rng = np.random.default_rng(seed)
    forms = ["sphere", "capsule", "cylinder", "box", "ellipsoid", "mesh"]
    xml = random_model(rng, rules=True, forms=forms)
    limits = random_limits(xml)
    pairs, robot, data = build(xml, limits=limits, named=["root"])
    model, values, seen = robot.model, values_of(pairs, robot), 0
    keys, possible = [geoms_of(model, x) for x in pairs.rows], contact_margins(model, robot.bodies)
    for _ in range(100):
        place(robot, data, rng.uniform(*limits.T))
        rows = dict(zip(keys, values(data), strict=True))
        for pair in pushing(model, data).keys() & possible.keys():
            assert rows[pair] > -1e-6
            seen += 1
    assert seen > 5


@pytest.mark.parametrize(
    ("floor", "contact", "flag", "margin"),
    [
        ("", "", "", 0.03),
        ('adhesion="1"', "", "", 0.13),
        ("", '<pair geom1="floor" geom2="ball" margin=".05" gap=".1"/>', "", 0.05),
        ("", '<pair geom1="floor" geom2="ball" margin=".05" gap=".1" adhesion="1"/>', "", 0.15),
        ("", "", 'override="enable"', 0.07),
        ('adhesion="1"', "", 'override="enable"', 0.17),
    ],
)
def test_a_row_turns_positive_just_where_a_force_begins(floor, contact, flag, margin):
    xml = f"""<mujoco><option o_margin=".07"><flag {flag}/></option><worldbody>
        <geom name="floor" type="plane" size="1 1 1" margin=".01" gap=".1" {floor}/>
        <body pos="0 0 1"><freejoint name="root"/><geom name="ball" size=".1" margin=".02"/></body>
        </worldbody><contact>{contact}</contact></mujoco>"""
    pairs, robot, data = build(xml, named=["root"])
    for excess in (-1e-4, 1e-4):
        place(robot, data, [0, 0, 0.1 + margin - excess, 0, 0, 0])
        assert values_of(pairs, robot)(data) == pytest.approx([excess])
        assert bool(pushing(robot.model, data)) == (excess > 0)
    assert pairs.rows[0].slopes.tolist() == [0, 0, 1] + [0] * 9


@pytest.mark.parametrize("flag", ["contact", "constraint"])
def test_without_contacts_there_are_no_rows(flag):
    off = f'<mujoco><option><flag {flag}="disable"/></option>'
    pairs, robot, data = build(ROOM.replace("<mujoco>", off).replace("0 0 .2", "0 0 0"))
    assert pairs.rows == pairs.findings == []
    assert not pushing(robot.model, data)
    assert pairs.scenery.moved(robot.model, data, pairs.scenery.read(robot.model, data)) is None


@pytest.mark.parametrize("seed", range(12))
def test_slopes_bound_the_change_of_the_true_distance(seed):
    rng = np.random.default_rng(seed)
    xml = random_model(rng)
    limits = random_limits(xml)
    pairs, robot, data = build(xml, limits=limits, named=["root"])
    model, values = robot.model, values_of(pairs, robot)
    model.opt.ccd_tolerance, model.opt.ccd_iterations = 1e-10, 200
    keys = [geoms_of(model, row) for row in pairs.rows]
    slopes = np.array([row.slopes[: robot.size] for row in pairs.rows])

    def distances(positions):
        place(robot, data, positions)
        return np.array([mujoco.mj_geomDistance(model, data, *x, 99, None) for x in keys]).clip(0)

    steepest = 0
    for trial in range(60):
        start, end = rng.uniform(*limits.T, (2, robot.size))
        if trial % 4:
            end = start + 0.05 * (end - start) * (np.arange(robot.size) == rng.integers(robot.size))
        change, bound = np.abs(distances(start) - distances(end)), slopes @ np.abs(end - start)
        assert (change <= bound + 1e-6).all()
        assert (-values(data) <= distances(end) + 1e-6).all()
        steepest = max(steepest, (change / (bound + 1e-6)).max())
    assert steepest > 0.9
    assert not any(row.slopes[robot.size :].any() for row in pairs.rows)


@pytest.mark.parametrize("seed", range(12))
def test_the_true_distance_sags_below_its_chord_by_at_most_the_bulge(seed):
    rng = np.random.default_rng(seed)
    limits = random_limits(xml := random_model(rng))
    pairs, robot, data = build(xml, limits=limits, named=["root"])
    model, shares = robot.model, np.linspace(0, 1, 5)[:, None]
    model.opt.ccd_tolerance, model.opt.ccd_iterations = 1e-10, 200
    keys, layout = [geoms_of(model, row) for row in pairs.rows], pairs.scenery.read(model, data)

    def distances(positions):
        place(robot, data, positions)
        return [mujoco.mj_geomDistance(model, data, *x, 99, None) for x in keys]

    margins, sagging = np.array([row.function.args[2] for row in pairs.rows]), 0
    for _ in range(40):
        start, end = rng.uniform(*limits.T, (2, robot.size))
        way = 0.2 * (end - start) * (rng.random(robot.size) < 0.5)
        sizes = np.append(np.abs(way), 0 * way)
        bulges = np.array([float(row.bulge(sizes, layout)) for row in pairs.rows])
        found = np.array([distances(start + share * way) for share in shares])
        chord = (1 - shares) * found[0] + shares * found[-1]
        least = chord - 4 * shares * (1 - shares) * bulges
        applies = (least > margins) & (found[[0, -1]] > margins).all(axis=0)
        assert (found >= least - 1e-6)[applies].all()
        sagging += (found < chord - 1e-4)[applies].sum()
    assert sagging > 0


def test_the_bulge_of_an_arm_is_the_sagitta_of_its_swing_and_of_the_ball():
    xml = (Path(gymnasium.__file__).parent / "envs/mujoco/assets/reacher.xml").read_text()
    apart = [("fingertip", Plane([1, 0, 0], [-1, 0, 0])), ("fingertip", Ball([0, 1, 0], 0.04))]
    plane, ball = (float(x.bulge(np.array([0.2, 0, 0, 0]))) for x in build(xml, apart)[0].rows)
    assert plane == pytest.approx(0.21 * (1 - np.cos(0.1)), rel=0.01)
    assert ball - plane == pytest.approx(0.042**2 / (8 * 0.05), rel=0.01)


def test_slopes_are_the_arms_reach():
    xml = (Path(gymnasium.__file__).parent / "envs/mujoco/assets/reacher.xml").read_text()
    pairs, robot, data = build(xml, [("fingertip", Ball([0, 0.19, 0.01], 0.04))])
    (row,) = pairs.rows
    assert row.name == "fingertip clear of Ball([0, 0.19, 0.01], 0.04)"
    assert row.slopes == pytest.approx([0.21, 0.11, 0, 0], rel=2e-3)
    assert values_of(pairs, robot)(data) == pytest.approx([0.05 - np.hypot(0.21, 0.19)])
    assert [finding.verdict for finding in pairs.findings] == ["understood"]


ARM = """<mujoco><worldbody><body><joint name="root" axis="0 0 1"/><geom name="hub" size=".1"/>
    <body pos=".3 0 0"><joint name="second" {}/><geom size=".01" contype="0" conaffinity="0"/>
    <body><joint name="third" axis="0 0 1"/><geom name="hand" size=".05" pos="0 .4 0"/></body>
    </body></body></worldbody></mujoco>"""


def test_a_slide_below_a_hinge_needs_a_range():
    xml, wall = ARM.format('type="slide" axis="1 0 0"'), [("hand", Plane([2, 0, 0], [-1, 0, 0]))]
    assert 'joint "second" It slides' in said(build(xml, wall, named=["root"])[0], "refused")
    pairs, *_ = build(xml, wall, [[-9, 9], [0, 0.2], [-9, 9]], ["root"])
    assert not said(pairs, "refused")
    assert pairs.rows[0].slopes[:3] == pytest.approx([0.9, 1, 0.4], rel=2e-3)


@pytest.mark.parametrize(("swing", "rows"), [(1.0, 0), (1.5, 1)])
def test_a_pair_is_left_out_only_if_it_cannot_meet(swing, rows):
    limits = [[-9, 9], [-0.1, 0.1], [-swing, swing]]  # they touch from a sum of 1.25
    pairs, *_ = build(ARM.format('axis="0 0 1"'), limits=limits, named=["root"])
    assert len(pairs.rows) == rows
    assert ("cannot meet" in said(pairs, "understood")) == (not rows)


@pytest.mark.parametrize(
    ("shape", "twin"),
    [
        (Ball([1, 1, 1], 0.2), 'size=".2" pos="1 1 1"'),
        (
            Box([1, 1, 1], [0.1, 0.2, 0.3], [1, 2, 3, 4]),
            'type="box" size=".1 .2 .3" pos="1 1 1" quat="1 2 3 4"',
        ),
        (Capsule([1, 0, 1], [2, 1, 2], 0.1), 'type="capsule" size=".1" fromto="1 0 1 2 1 2"'),
        (Cylinder([1, 0, 1], [2, 1, 2], 0.1), 'type="cylinder" size=".1" fromto="1 0 1 2 1 2"'),
        (Plane([0, 0, -1], [0, 1, 2]), 'type="plane" size="1 1 1" pos="0 0 -1" zaxis="0 1 2"'),
    ],
)
def test_a_plain_shape_is_the_geom_of_the_same_numbers(shape, twin):
    xml = ROOM.replace("<worldbody>", f'<worldbody><geom name="twin" {twin}/>')
    pairs, robot, data = build(xml, [(shape, "nose"), ("nose", "twin"), ("tip", shape)])
    true = mujoco.mj_geomDistance(robot.model, data, 0, robot.model.geom("nose").id, 9, None)
    assert values_of(pairs, robot)(data)[:2] == pytest.approx([-true, -true])
    assert len({row.name for row in pairs.rows}) == len(pairs.rows)
    assert pickle.loads(pickle.dumps(shape)) == shape


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Ball([0, 0], 1), "Ball's centre must be a list of 3"),
        (lambda: Ball([0, 0, 0], 0), "Ball's radius must be above 0"),
        (lambda: Ball([0, 0, np.nan], 1), "finite"),
        (lambda: Box([0, 0, 0], [1, -1, 1]), "half_sizes must be above 0"),
        (lambda: Box([0, 0, 0], [1, 1, 1], [0, 0, 0, 0]), "quaternion must not be zero"),
        (lambda: Cylinder([0, 0, 1], [0, 0, 1], 1), "start and end must differ"),
        (lambda: Plane([0, 0, 0], [0, 0, 0]), "normal must not be zero"),
    ],
)
def test_bad_shapes_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_shapes_load_no_heavy_library():
    code = (
        "import sys, shieldgym.mjcf.shapes; sys.exit(bool({'casadi', 'mujoco'} & {*sys.modules}))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(
    ("keep_apart", "message"),
    [
        ([("nos", "floor")], "Did you mean 'nose'"),
        ([("site:nose", "floor")], "Did you mean 'geom:nose'|Choose from: geom:floor"),
        ([("", "floor")], "Unknown geom, body or site"),
        (("nose", "floor"), "One entry is 'nose'"),
        ({"nose": "floor"}, "list of pairs"),
        (None, "list of pairs"),
        ([("nose", "floor", 0.1)], "One entry"),
        ([("nose", [0, 0, 1])], "One entry"),
        ([("pillar", Ball([0, 0, 0], 1))], "neither side"),
        ([("nose", "tip")], "cannot move relative"),
        ([("tip", "mark")], "are sites"),
        ([("bare", "floor")], "no geoms of its own"),
    ],
)
def test_bad_pairs_are_refused(keep_apart, message):
    with pytest.raises(InputError, match=message):
        build(ROOM, keep_apart)


def test_a_name_of_two_meanings_is_the_geom_unless_it_says_otherwise():
    def names(side):
        pairs, *_ = build(ROOM, [(side, "mark")])
        found = [row.name.split()[0] for row in pairs.rows if row.name.endswith("mark")]
        return found, '"body:cart"' in said(pairs, "understood")

    assert names("cart") == (["cart"], True)
    assert names("geom:cart") == (["cart"], False)
    assert names("body:cart") == (["cart", "nose"], False)


def test_a_contact_at_every_start_is_refused():
    pairs, *_ = build(ROOM.replace("0 0 .2", "0 0 .1"))
    assert said(pairs, "refused").startswith('geom "cart" and geom "floor" They touch')
    assert not said(build(ROOM, [("nose", Ball([0, 0, 0], 1))])[0], "refused")
    robot, limits = Robot(mujoco.MjModel.from_xml_string(ROOM)), np.tile([-9.0, 9], (2, 1))
    near, far = posed(robot.model), posed(robot.model)
    place(robot, near, [1.85, 0])
    assert '"cart" and geom "pillar"' in said(Pairs(robot, [], [near], limits), "refused")
    assert not said(Pairs(robot, [], [near, far], limits), "refused")


def test_a_refusal_says_when_only_an_enclosing_box_touches():
    hills = '<worldbody><geom name="hills" type="hfield" hfield="hills" pos=".4 .4 0"/>'
    pairs, *_ = build(ROOM.replace("<worldbody>", hills))
    assert 'Only the box that encloses geom "hills"' in said(pairs, "refused")
    assert 'geom "hills" Replaced by an enclosing box' in said(pairs, "bounded")


def test_speculative_contacts_are_refused():
    xml = ROOM.replace("<mujoco>", '<mujoco><option><flag speculative="enable"/></option>')
    assert "speculative" in said(build(xml)[0], "refused")


def add(table, index, amount):
    def change(model, data):
        getattr(model if hasattr(model, table) else data, table)[index] += amount

    return change


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (add("geom_pos", (1, 0), 1e-6), 'geom "pillar"'),
        (add("geom_size", (1, 0), 0.01), 'geom "pillar"'),
        (add("geom_size", (1, 0), -0.01), None),
        (add("site_pos", (0, 1), 0.1), 'site "mark"'),
        (add("body_pos", (1, 2), 0.1), 'geom "shelf"'),
        (add("body_quat", (1, 3), 1e-6), 'geom "shelf"'),
        (add("mocap_pos", (0, 0), 0.1), 'geom "ghost"'),
        (add("mocap_quat", (0, 1), 0.1), 'geom "ghost"'),
        (add("mocap_pos", (1, 0), 0.1), None),
        (add("qpos", 0, 0.0019), None),
        (add("qpos", 0, 0.0021), 'geom "vase"'),
        (add("qpos", 6, 0.01), 'geom "vase"'),
        (add("qpos", 0, np.nan), 'geom "vase"'),
        (add("qpos", 7, 0.5), None),
    ],
)
def test_the_scenery_is_read_without_a_forward_pass(change, name):
    pairs, robot, data = build(ROOM, [("nose", "mark")])
    model, scenery = robot.model, pickle.loads(pickle.dumps(pairs.scenery))
    layout, before = scenery.read(model, data), data.geom_xpos.copy()
    assert scenery.size == len(layout) == 3 + 6 + 8 + 15 + 8 + 15
    assert scenery.moved(model, data, layout) is None
    change(model, data)
    assert scenery.moved(model, data, layout) == name
    values = values_of(pairs, robot)(data)
    assert (data.geom_xpos == before).all()
    mujoco.mj_kinematics(model, data)
    for row, value in zip(pairs.rows[1:], values[1:], strict=True):
        if np.isfinite(data.qpos).all():
            true = mujoco.mj_geomDistance(model, data, *geoms_of(model, row), 9, None)
            assert value == pytest.approx(0.002 * ("vase" in row.name) - true)
    assert 'geom "vase" Free to move' in said(pairs, "bounded")


def test_with_sleep_the_scenery_stands_where_mujoco_has_it():
    xml = ROOM.replace("<mujoco>", '<mujoco><option><flag sleep="enable"/></option>')
    pairs, robot, data = build(xml)
    model, scenery = robot.model, pairs.scenery
    first = scenery.read(model, data)
    model.geom_pos[1, 0] += 1
    for advance in (mujoco.mj_forward, mujoco.mj_resetData):
        advance(model, data)
        layout = scenery.read(model, data)
        mujoco.mj_forward(model, data)
        assert (layout == scenery.gather(model, data)).all()
    assert sum(layout - first) == 1


def test_a_rebuilt_model_is_read_if_only_its_obstacles_differ():
    pairs, robot, data = build(ROOM)
    layout = pairs.scenery.read(robot.model, data)
    assert not any(word in pickle.dumps(pairs.scenery) for word in (b"casadi", b"mujoco"))
    model = mujoco.MjModel.from_xml_string(ROOM.replace("2 0 .5", "3 0 .5"))
    assert sum(pairs.scenery.read(model, mujoco.MjData(model)) - layout) == 1
    for old, new, message in [
        ('size=".05"', 'size=".06"', "geom_size has changed"),
        ('contype="0"', 'contype="1"', "geom_contype has changed"),
        ("<worldbody>", '<worldbody><geom size="1"/>', "has changed"),
        ('size="1 1 1"', 'size="1 1 1" euler="5 0 0"', '"floor" has tilted'),
    ]:
        model = mujoco.MjModel.from_xml_string(ROOM.replace(old, new))
        with pytest.raises(InputError, match=message):
            pairs.scenery.read(model, mujoco.MjData(model))


def test_a_plane_on_a_mocap_body_may_tilt():
    pairs, robot, data = build(ROOM.replace('"capsule" size=".1 .2"', '"plane" size="1 1 1"'))
    data.mocap_quat[0] = 1, 0, 1, 0
    row = [row.name for row in pairs.rows].index("cart clear of ghost")
    assert values_of(pairs, robot)(data)[row] == pytest.approx(-1.9)
    assert pairs.rows[row].slopes[0] == 1


def test_many_obstacles_are_grouped_and_too_many_are_refused():
    def crowd(count):
        boxes = "".join(f'<geom type="box" size=".1 .1 .1" pos="{k} 5 1"/>' for k in range(count))
        return build(ROOM.replace("<worldbody>", "<worldbody>" + boxes))[0]

    pairs = crowd(60)
    assert (len(pairs.rows), len(pairs.findings)) == (130, 2)
    with pytest.raises(InputError, match="at most 1024"):
        crowd(70)
