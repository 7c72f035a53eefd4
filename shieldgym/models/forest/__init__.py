"""What is known of the multirotor in the forest."""

from shieldgym.moved import forwarding

__all__: list[str] = []
__getattr__ = forwarding(__name__)
