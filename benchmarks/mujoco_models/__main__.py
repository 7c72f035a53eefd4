"""Print the tables of docs/mujoco-models.md: every part and every row, unless some are named."""

import sys

from benchmarks import tables
from benchmarks.mujoco_models import arms, campaign, reacher

PARTS = {
    name: (module, module.ROWS)
    for name, module in {"campaign": campaign, "reacher": reacher, "arms": arms}.items()
}

if __name__ == "__main__":
    sys.exit(tables.main("python -m benchmarks.mujoco_models", __doc__, PARTS))
