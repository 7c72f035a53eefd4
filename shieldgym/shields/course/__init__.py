"""The gatekeeper's tube for the quadcopter. The unicycle has the automatic one."""

__all__: list[str] = []
