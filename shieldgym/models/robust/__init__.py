"""Robust trajectory optimisation problems, and their uncertainty."""

__all__: list[str] = []
