"""The factors from which a plant's noises are drawn."""

import numpy as np

from ...gains_store.model import Model
from ...gains_store.riccati import Floats, variances


def square_root(covariance: Floats) -> Floats:
    """F with F F' = covariance, which may be singular or a batch, in any mix of units."""
    sd = np.sqrt(variances(covariance))
    unit = np.where(sd > 0, sd, 1)
    correlation = covariance / (unit[..., :, None] * unit[..., None, :])
    values, vectors = np.linalg.eigh(correlation)
    root: Floats = (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.mT
    return sd[..., :, None] * root


def noise_factors(model: Model) -> Floats:
    """For each mode, F such that F z is distributed as [w, v] when z is standard normal.

    A continuous motion that is not affine has no w here, since its noise depends on its path.
    """
    Q = model.Q
    if model.equations and model.equations.motion:
        Q = model.equations.process_noise * (not model.equations.continuous)
    return square_root(np.block([[Q, model.S], [model.S.mT, model.R]]))


def noise_scale(model: Model) -> float:
    """A rough size of one step's noises, against which a state may be too large to round well."""
    return float(np.sqrt(model.Q.max() + model.R.max()))
