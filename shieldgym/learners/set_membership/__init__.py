"""Set-membership identification, with an estimator for each robot."""

from shieldgym.moved import forwarding

__all__: list[str] = []
__getattr__ = forwarding(__name__)
