"""The kinds of constraint on the arm, in the order of `info["margins"]`."""

NAMES = ("obstacle", "table", "self-contact", "joint limit", "speed", "torque")
OBSTACLE, TABLE, SELF_CONTACT, JOINT_LIMIT, SPEED, TORQUE = range(len(NAMES))
