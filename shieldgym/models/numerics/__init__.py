"""Vectors, polygons and shapes for compiled code."""

__all__: list[str] = []
