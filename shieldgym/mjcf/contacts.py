"""The pairs of geoms between which MuJoCo can make a contact that pushes on the robot."""

from collections.abc import Sequence

import mujoco
import numpy as np
from mujoco import mjtDisableBit, mjtEnableBit


def contact_margins(model: mujoco.MjModel, bodies: Sequence[int]) -> dict[tuple[int, int], float]:
    """Return the distance within which each pair feels a force, if one of it is on these bodies.

    That is its margin. A contact in the gap beyond exerts no force, unless the pair is adhesive.
    Two boxes feel one when no axis separates them by that much, so up to √3 times as far apart.
    A pair's key is its two geoms' ids, the lesser first.
    """
    disabled = model.opt.disableflags
    if disabled & (int(mjtDisableBit.mjDSBL_CONTACT) | int(mjtDisableBit.mjDSBL_CONSTRAINT)):
        return {}
    owners, types, affinities = model.geom_bodyid, model.geom_contype, model.geom_conaffinity
    welds, ours = model.body_weldid[owners], np.isin(owners, bodies)
    parents = model.body_weldid[model.body_parentid[welds]]
    found = {}
    for a in np.flatnonzero(ours).tolist():
        allowed = ((types[a] & affinities) | (affinities[a] & types)) != 0
        if not disabled & int(mjtDisableBit.mjDSBL_FILTERPARENT):
            allowed &= (welds == 0) | ((welds != parents[a]) & (parents != welds[a]))
        signatures = (np.minimum(owners, owners[a]) << 16) + np.maximum(owners, owners[a])
        for b in np.flatnonzero(allowed & ~np.isin(signatures, model.exclude_signature)).tolist():
            tables = model.geom_margin, model.geom_gap, model.geom_adhesion
            found[min(a, b), max(a, b)] = [[table[a] + table[b] for table in tables]]
    listed: dict[tuple[int, int], list[list[float]]] = {}  # a <pair> passes by every filter
    for k, (a, b) in enumerate(
        zip(model.pair_geom1.tolist(), model.pair_geom2.tolist(), strict=True)
    ):
        rule = [model.pair_margin[k], model.pair_gap[k], model.pair_adhesion[k]]
        listed.setdefault((min(a, b), max(a, b)), []).append(rule)
    overridden = model.opt.enableflags & int(mjtEnableBit.mjENBL_OVERRIDE)
    boxes = model.geom_type == int(mujoco.mjtGeom.mjGEOM_BOX)
    return {
        (a, b): (3**0.5 if boxes[a] and boxes[b] else 1.0)
        * max(
            float((model.opt.o_margin if overridden else margin) + gap * (adhesion != 0))
            for margin, gap, adhesion in rules
        )
        for (a, b), rules in sorted((found | listed).items())
        if welds[a] != welds[b] and (ours[a] or ours[b])
    }
