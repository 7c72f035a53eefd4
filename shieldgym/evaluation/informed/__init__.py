"""The privileged reference agents, which see the truth and so live beside the evaluation."""

from shieldgym.evaluation.informed.agent import InformedAgent

__all__ = ["InformedAgent"]
