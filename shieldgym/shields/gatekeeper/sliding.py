"""The sampled sliding-mode law that the tubes share. docs/gatekeeper.md derives it."""

from types import SimpleNamespace


def sliding_gains(
    period: float, substeps: int, position_decay: float, sliding_decay: float
) -> SimpleNamespace:
    """Return the law's gains and the tube recursion's coefficients, for given λΔ and αΔ."""
    c = SimpleNamespace(lam=position_decay / period, alpha=sliding_decay / period)
    c.lead = (substeps + 1) / (2 * substeps)
    c.kappa = 1.0 + c.lam * c.lead * period
    c.position_gain, c.velocity_gain = c.lam * c.alpha / c.kappa, (c.lam + c.alpha) / c.kappa
    c.radius_gain = c.lam**2 / c.kappa
    c.radius_decay = 1.0 - c.lam * period / c.kappa
    c.radius_coupling = period * (1.0 - c.lead * period * c.alpha) / c.kappa
    return c
