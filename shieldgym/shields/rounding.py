"""The allowance that every tube makes for floating-point arithmetic."""

SLACK = 1e-9
"""Kept from every limit, and added to every error, to cover floating-point rounding."""
