"""The last stage: from the posterior to x_next and the factor of its covariance.

The update has carried the rows of x_next along, so the motion is already in them.
"""

from ....gains_store.riccati import Floats
from ..design import Design
from .factors import Belief, refactorise
from .linearise import Linear
from .update import Posterior


def predict_factor(design: Design, linear: Linear, posterior: Posterior, factor: Floats) -> None:
    """This uses up the posterior's sum."""
    refactorise(posterior.total, linear.process_noise, factor, design.precision.tiny)


def predict(design: Design, linear: Linear, posterior: Posterior, belief: Belief) -> None:
    rows = design.rows.x_next
    belief.x[:] = linear.mean[rows] + posterior.shift[rows]
    predict_factor(design, linear, posterior, belief.factor)
