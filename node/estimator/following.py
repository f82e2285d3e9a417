"""A runner that follows the inputs which sensors give, for a caller that never goes back.

It keeps the rules of inputs.py, as a stream's timeline does, and so gives the same numbers.
"""

from typing import Any

from ...gains_store.model import Model
from ...gains_store.table import Table
from .followed import Followed
from .forecast import Forecast, forecast
from .runner import MODELS_PRIOR, Prior, Runner


class FollowingRunner(Runner):
    """Takes inputs with NaN for what did not come, and its stepper allows for their silence."""

    def __init__(self, source: Table | Model, **options: Any) -> None:
        super().__init__(source, **options)
        self.followed = Followed(self.model, self.table_only)
        self._stepper.follow(self.followed)

    def start(self, prior: Prior = MODELS_PRIOR, machine_state: int | None = None) -> None:
        super().start(prior, machine_state)
        self.followed.forget()

    def hold_input(self, u: Any) -> None:
        """It counts as a sample of the last step."""
        super().hold_input(self.followed.take(self.held_input, u))

    def forecast(self, steps: int) -> Forecast:
        """Nothing more comes, so the inputs fall silent."""
        allowances = self.followed.allowances(self.held_input)
        checkpoint = self.checkpoint()
        self.allow_for_held(next(allowances))
        prior = self._next_prior()
        self.restore(checkpoint)
        return forecast(self.model, self.move, prior, self.held_input, steps, allowances)
