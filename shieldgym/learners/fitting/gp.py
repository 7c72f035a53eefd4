"""Fitting sparse Gaussian processes with GPyTorch, which is imported only here."""

import warnings
from typing import Any

import numpy as np
import numpy.typing as npt
from scipy.cluster.vq import kmeans2, vq
from scipy.linalg import solve_triangular

from shieldgym.arrays import Array
from shieldgym.errors import InputError, check_array, check_choice, check_integer, import_extra
from shieldgym.models.sparse_gp import ResidualModel, SparseGP, correlations

METHODS = ("variational", "cluster")
MAX_POINTS = 200
_SAMPLE = 4000  # the most rows that the hyperparameters are learned on. The posterior uses all
_ITERATIONS = 60
_JITTER = 1e-8  # as a share of the kernel's variance
# In standard deviations of the data. Longer or larger, and the weights cancel each other's digits.
_LENGTHS, _VARIANCES, _NOISES = (0.05, 12.0), (1e-4, 100.0), (1e-4, 2.0)


def import_gpytorch() -> Any:
    """Import it, or name the extra that brings it."""
    with warnings.catch_warnings(action="ignore"):  # that it uses torch.jit
        return import_extra("gpytorch", "gp")


def fit_residual(
    inputs: npt.ArrayLike,
    residuals: npt.ArrayLike,
    *,
    target: str,
    frame: str,
    period: float | None = None,
    **options: Any,
) -> ResidualModel:
    """Fit each axis apart. See `ResidualModel`, and `fit_gp` for the options.

    Args:
        inputs: Shape (n, axes, d).
        residuals: Shape (n, axes).
    """
    rows = check_array("inputs", inputs, (None, None, None))
    values = check_array("residuals", residuals, rows.shape[:2])
    axes = tuple(fit_gp(rows[:, k], values[:, k], **options) for k in range(rows.shape[1]))
    return ResidualModel(axes, target, frame, period)


def fit_gp(
    inputs: npt.ArrayLike,
    outputs: npt.ArrayLike,
    points: int = 20,
    method: str = "variational",
    seed: int = 0,
) -> SparseGP:
    """Fit one output.

    Args:
        inputs: Shape (n, d).
        outputs: Shape (n,).
        points: How many inducing points.
        method: "variational" learns them, and the kernel, by Titsias's collapsed bound. "cluster"
            is the paper's baseline: an exact process on the row nearest to each of that many
            k-means centres, which ignores the other rows.
    """
    check_choice("method", method, METHODS)
    count = check_integer("points", points, low=2, high=MAX_POINTS)
    generator = np.random.default_rng(check_integer("seed", seed, low=0))
    x = check_array("inputs", inputs, (None, None))
    y = check_array("outputs", outputs, (len(x),))
    distinct = np.unique(x, axis=0)
    if len(distinct) < count:
        raise InputError(
            f"{count} inducing points need as many different inputs, and there are {len(distinct)}."
        )
    centre, spread, offset, scale = x.mean(axis=0), x.std(axis=0), y.mean(), y.std() or 1.0
    spread[spread == 0] = 1.0
    x, y, distinct = (x - centre) / spread, (y - offset) / scale, (distinct - centre) / spread

    with warnings.catch_warnings(action="ignore"):  # of an empty cluster, which keeps its centre
        places, _ = kmeans2(
            generator.permutation(distinct)[:_SAMPLE], count, minit="++", seed=generator
        )
    if method == "cluster":
        chosen = np.unique(vq(places, x)[0])
        x, y, places = x[chosen], y[chosen], x[chosen]
    sample = generator.permutation(len(x))[:_SAMPLE]
    places, lengths, variance, noise = _learn(x[sample], y[sample], places, method == "variational")
    weights, root = posterior(x, y, places, lengths, variance, noise)
    return SparseGP(
        points=centre + spread * places,
        weights=weights / scale,
        root=root / scale,
        length_scales=spread * lengths,
        amplitude=scale * np.sqrt(variance),
        offset=offset,
        noise=scale * np.sqrt(noise),
    )


def posterior(
    x: Array, y: Array, places: Array, lengths: Array, variance: float, noise: float
) -> tuple[Array, Array]:
    """Return the `weights` and the `root` of Titsias's optimal posterior."""
    identity = np.eye(len(places))
    lower = np.linalg.cholesky(
        variance * (correlations(places, places, lengths) + _JITTER * identity)
    )
    whiten = solve_triangular(lower, identity, lower=True)
    features = whiten @ (variance * correlations(places, x, lengths))
    values, vectors = np.linalg.eigh(features @ features.T / noise)
    values, basis = values.clip(0.0), whiten.T @ vectors
    weights = basis @ (vectors.T @ (features @ y) / (noise * (1 + values)))
    return weights, basis * np.sqrt(values / (1 + values))


def _learn(x: Array, y: Array, places: Array, sparse: bool) -> tuple[Array, Array, float, float]:
    """Return the inducing points, the length scales, the kernel's variance and the noise's."""
    torch: Any = import_extra("torch", "gp")
    gpytorch = import_gpytorch()
    with warnings.catch_warnings(action="ignore"):  # of added jitter
        within, kernels = gpytorch.constraints.Interval, gpytorch.kernels
        likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=within(*_NOISES))
        shape = kernels.RBFKernel(x.shape[1], lengthscale_constraint=within(*_LENGTHS))
        scaled = kernels.ScaleKernel(shape, outputscale_constraint=within(*_VARIANCES))
        inputs, outputs = torch.tensor(x), torch.tensor(y)
        model = gpytorch.models.ExactGP(inputs, outputs, likelihood)
        model.kernel = (
            kernels.InducingPointKernel(scaled, torch.tensor(places), likelihood)
            if sparse
            else scaled
        )
        model.double().train()
        shape.lengthscale, scaled.outputscale, likelihood.noise = 1.0, 1.0, 0.1
        bound = gpytorch.mlls.ExactMarginalLogLikelihood(likelihood, model)
        optimiser = torch.optim.LBFGS(
            model.parameters(), max_iter=_ITERATIONS, line_search_fn="strong_wolfe"
        )

        def loss() -> Any:
            optimiser.zero_grad()
            prior = gpytorch.distributions.MultivariateNormal(0 * outputs, model.kernel(inputs))
            value = -bound(prior, outputs)
            value.backward()
            return value

        with gpytorch.settings.cholesky_jitter(double_value=1e-7), torch.enable_grad():
            optimiser.step(loss)
    return (
        model.kernel.inducing_points.detach().numpy() if sparse else places,
        shape.lengthscale.detach().numpy().ravel(),
        scaled.outputscale.item(),
        likelihood.noise.item(),
    )
