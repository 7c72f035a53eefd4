"""Sharing a comparison's episodes among processes or a cluster."""

__all__: list[str] = []
