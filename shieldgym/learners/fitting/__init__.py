"""Fitting models and bounds to recorded data."""

__all__: list[str] = []
