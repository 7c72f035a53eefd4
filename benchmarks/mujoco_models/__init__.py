"""Shields that `shieldgym.describe` derives from MuJoCo models."""
