"""How far the arm can go along a straight line in joint space."""

from shieldgym.arrays import Array, Record, record
from shieldgym.jit import routine
from shieldgym.models.franka import dynamics, self_contact
from shieldgym.models.franka.dynamics import JOINTS

PROBE = record(angles=(float, JOINTS), pose=dynamics.POSE)
LEAST_STRIDE = 0.01
"""In metres. A sweep ends where the arm has less than this to spare."""
_LEVERS = dynamics.levers().max(axis=0)


@routine
def clear_share(start: Array, end: Array, obstacles: Array, gap: float, probe: Record) -> float:
    """Return a share of the line, up to 1, all along which `self_contact.room` is at least `gap`.

    No point of the hull moves further between two samples than the room that the first one spares.
    """
    length = 1e-12
    for j in range(JOINTS):
        length += _LEVERS[j] * abs(end[j] - start[j])
    reached = share = 0.0
    while reached < 1.0:
        for j in range(JOINTS):
            probe.angles[j] = start[j] + share * (end[j] - start[j])
        dynamics.place(probe.angles[:], probe.pose)
        spare = self_contact.room(probe.pose, obstacles) - gap
        if not spare >= LEAST_STRIDE:
            break
        reached, share = share, min(share + spare / length, 1.0)
    return reached
