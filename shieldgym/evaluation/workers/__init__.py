"""Sharing episodes and trainings among processes or a cluster."""

__all__: list[str] = []
