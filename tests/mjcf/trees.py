"""Random MJCF models that use every feature that the dynamics cover."""

import mujoco
import numpy as np

INTEGRATORS = ("Euler", "implicit", "implicitfast", "RK4")
FLAGS = ("spring", "damper", "gravity", "clampctrl", "eulerdamp", "actuation")


def tag(kind, inside="", /, **attributes):
    """An XML element. Attributes that are None are left out."""
    words = (
        f'{key}="{" ".join(map(str, np.ravel(value)))}"'
        for key, value in attributes.items()
        if value is not None
    )
    return f"<{kind} {' '.join(words)}>{inside}</{kind}>"


class _Generator:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.joints, self.sites, self.count = {}, [], 0
        self.plain = self.rng.random() < 0.25  # MuJoCo takes short cuts for aligned bodies

    def maybe(self, value, chance=0.5):
        return value if self.rng.random() < chance else None

    def some(self, low, high, size=None, chance=0.5):
        return self.maybe(self.rng.uniform(low, high, size), chance)

    def span(self, most):
        return self.maybe(self.rng.uniform(0.1, 1, 2) * [-most, most], 0.35)

    def pose(self):
        if self.plain:
            return {}
        return {"pos": self.some(-0.3, 0.3, 3, 0.8), "quat": self.some(-1, 1, 4)}

    def polynomial(self, most, kind="hinge"):
        return self.some(0, most, 1 if kind == "free" else self.rng.choice([1, 1, 3]))

    def joint(self, kind, axis):
        name = f"joint{len(self.joints)}"
        self.joints[name] = kind
        shared = {"damping": self.polynomial(0.5, kind), "armature": self.some(0, 0.2)}
        if kind == "free":
            return tag("joint", name=name, type=kind, **shared)
        return tag(
            "joint",
            name=name,
            type=kind,
            axis=axis if self.plain or self.maybe(True) else self.rng.normal(size=3),
            pos=self.pose().get("pos"),
            ref=self.some(-0.5, 0.5),
            stiffness=self.polynomial(4),
            springref=self.some(-0.5, 0.5),
            actuatorfrcrange=self.span(3),
            actuatorgravcomp=self.maybe("true", 0.3),
            **shared,
        )

    def body(self, depth, free=False):
        rng, name = self.rng, f"body{self.count}"
        self.count += 1
        self.sites.append(name)
        kinds = rng.choice(["hinge", "hinge", "slide"], rng.choice([0, 1, 1, 2]) or int(depth == 0))
        joints = zip(["free"] if free else kinds, rng.permutation(np.eye(3)), strict=False)
        inside = "".join(self.joint(*joint) for joint in joints)
        inside += tag("geom", type="box", size=rng.uniform(0.05, 0.1, 3), **self.pose())
        inside += tag("site", name=name, **self.pose())
        for _ in range(rng.choice([0, 1, 1, 2]) if depth < 2 and len(self.joints) < 4 else 0):
            inside += self.body(depth + 1)
        return tag("body", inside, name=name, gravcomp=self.some(0, 1.5, chance=0.3), **self.pose())

    def actuator(self, index):
        rng = self.rng
        way = rng.choice(["joint", "jointinparent", "site"])
        target = rng.choice(self.sites if way == "site" else list(self.joints))
        shared = {
            "name": f"actuator{index}",
            way: target,
            "gear": rng.uniform(-2, 2, 6) * np.append(1, rng.random(5) < 0.6),
            "ctrlrange": self.span(1.5),
            "forcerange": self.span(2),
            "group": rng.integers(3),
        }
        if way != "site":
            damping = self.maybe(self.polynomial(0.2, self.joints[target]))
            shared |= {"damping": damping, "armature": self.some(0, 0.1)}
        kind = rng.choice(["motor", "position", "velocity", "general"])
        own = {
            "motor": {},
            "position": {"kp": rng.uniform(1, 5), "kv": self.some(0, 0.5)},
            "velocity": {"kv": rng.uniform(0, 0.5)},
            "general": {
                "gaintype": self.maybe("affine"),
                "biastype": self.maybe("affine"),
                "gainprm": rng.uniform(-1, 1, 3) * [2, 1, 0.1],
                "biasprm": rng.uniform(-1, 0, 3) * [2, 1, 0.3],
            },
        }
        return tag(kind, **shared, **own[kind])

    def model(self, integrator):
        rng, world = self.rng, ""
        for _ in range(rng.choice([1, 1, 1, 2])):
            free = rng.random() < 0.4
            tree = self.body(0, free)
            world += tree if free or self.maybe(True) else tag("body", tree, **self.pose())
        scenery = tag("body", '<freejoint/><geom size="0.1"/>')
        flags = {flag: self.maybe("disable", 0.08) for flag in FLAGS}
        option = tag(
            "option",
            tag("flag", contact="disable", **flags),
            integrator=integrator,
            timestep=rng.uniform(0.001, 0.005),
            gravity=self.some(-10, 10, 3, 0.3),
            actuatorgroupdisable=self.maybe(2, 0.15),
        )
        actuators = "".join(self.actuator(k) for k in range(rng.integers(1, 5)))
        return tag(
            "mujoco",
            f'<compiler angle="radian"/>{option}'
            + tag("worldbody", (self.maybe(scenery) or "") + world)
            + tag("actuator", actuators),
        )


def random_xml(seed, integrator="Euler"):
    return _Generator(seed).model(integrator)


def random_model(seed, integrator="Euler"):
    return mujoco.MjModel.from_xml_string(random_xml(seed, integrator))
