"""Summaries of episodes, with their confidence intervals."""

__all__: list[str] = []
