"""What a policy's network sees of each built-in robot, and what its outputs mean.

Saved policies name these classes, so none may change what it computes. Add a new one instead.
"""

from shieldgym.learners.features.base import Features

__all__ = ["Features"]
