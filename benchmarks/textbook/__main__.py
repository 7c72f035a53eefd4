"""Print the tables of the textbook systems: every part and every row, unless some are named."""

import sys

from benchmarks import tables
from benchmarks.textbook import campaign, cartpole, speed, volume
from benchmarks.textbook.tasks import TASKS

PARTS = {
    "campaign": (campaign, TASKS),
    "volume": (volume, volume.CASES),
    "speed": (speed, TASKS),
    "cartpole": (cartpole, cartpole.LEARNERS),
}


if __name__ == "__main__":
    sys.exit(tables.main("python -m benchmarks.textbook", __doc__, PARTS))
