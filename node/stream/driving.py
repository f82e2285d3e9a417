"""The inputs that drive one run: what is held between them, and what the filter allows for that.

estimator/inputs.py has the rules for those that sensors give, and commands.py and overdue.py have
those for commands. This keeps their state for the timeline, and hands the results to the runner.
"""

from collections.abc import Sequence
from typing import NamedTuple

from ...gains_store.riccati import Floats
from ..estimator.inputs import NO_TROUBLE, Holding, Inputs, Trouble
from ..estimator.runner import Runner
from .commands import Commands
from .overdue import Commanded, Overdue
from .wire import Values


class Handed(NamedTuple):
    """The inputs that a run begins with. Its prior is of step 0, and None stands for unknown."""

    u: Sequence[float] | Floats | None = None
    holding: Holding | None = None  # in place of u, where sensors give inputs
    commanded: Commanded | None = None


class Driving:
    """It stands between two steps, as the runner does. A rewind sets `holding` and `commanded`."""

    def __init__(self, runner: Runner) -> None:
        model = runner.model
        self._runner = runner
        self._model = model
        self.overdue = Overdue(model)
        self.has_sensed = bool(model.input_sensors)
        self.rules = Inputs(model, runner.table_only)
        self.commands = Commands(model)
        self.variances: list[float] | None = None  # that were allowed for before the last step
        self.assume(Handed())

    def assume(self, handed: Handed) -> None:
        """What the run begins with."""
        model = self._model
        # Where sensors give inputs, this follows them. Otherwise the runner alone holds them.
        self.holding = handed.holding or self.rules.unheard
        if handed.holding is None and handed.u is not None:
            self.holding = self.holding._replace(u=list(map(float, handed.u)))
        self.commanded = handed.commanded or self.overdue.unheard
        has_beat = self.overdue.beat(self.commanded) is not None
        is_unknown = bool(model.sensors and model.commands) and handed.u is None
        self._awaits_commands = has_beat or is_unknown
        self._assumed = (self.holding, self.commanded)
        self._unsampled = self.holding  # as it was before the samples of the last step

    def begin_at(self, k: int) -> None:
        if self._awaits_commands:
            self.commands.await_from(k)

    def start(self, k: int) -> None:
        """Go back to what the run was handed, for a first step k."""
        holding, commanded = self._assumed
        self.holding = holding.from_step(-k)
        self.commanded = commanded.from_step(-k)
        self._runner.hold_input(self.holding.u)

    def handed_on(self, k: int) -> Handed:
        """For a run whose prior is of step k."""
        holding = self.holding.from_step(k) if self.has_sensed else None
        return Handed(self._runner.held_input, holding, self.commanded.from_step(k))

    def note(self, k: int, u: Values) -> None:
        """Some inputs have come for step k, which may be computed much later."""
        if not self.has_sensed or any(u[place] is not None for place in self._model.commands):
            self.commands.note(k)

    # From step to step

    def feed(
        self, k: int, u_prev: Values | None, given: Values | None, is_sent: bool, ahead: int
    ) -> tuple[Values | None, Values | None]:
        """Prepare the runner for step k and so many idle steps after it. Gives its u_prev and u.

        is_sent: the step has an `input` message.
        """
        variances = None
        if is_sent or self.commanded.recent:
            variances = self._follow_commands(k, u_prev, given, ahead)
        if self.has_sensed:
            fed = self.rules.feed(self.holding, k, u_prev, given, ahead)
            of_sensors, self._unsampled, self.holding = fed
            variances = of_sensors if variances is None else _summed(variances, of_sensors)
            u_prev = None if u_prev is None else fed.before.u
            given = fed.after.u
        if variances is not None:
            self._runner.allow_for_held(variances)
        self.variances = variances
        return u_prev, given

    def _follow_commands(
        self, k: int, u_prev: Values | None, given: Values | None, ahead: int
    ) -> list[float] | None:
        if u_prev is not None:
            self.commanded = self.overdue.take(self.commanded, k - 1, u_prev)
        self.commanded, variances = self.overdue.allow(self.commanded, k + ahead)
        if given is not None:
            self.commanded = self.overdue.take(self.commanded, k, given)
        return variances

    def hold(self, k: int, given: Values) -> None:
        """The inputs of a step that is not computed."""
        self.commanded = self.overdue.take(self.commanded, k, given)
        if self.has_sensed:
            self.holding = self.rules.take(self.holding, k, given)
        self._runner.hold_input(self.holding.u if self.has_sensed else given)

    def hold_instead(self, k: int, given: Values) -> None:
        """In place of those that the last step had."""
        self.holding = self._unsampled
        self.hold(k, given)

    def calm_end(self, k: int, end: int) -> int:
        """The first of the steps from k to `end` that needs an allowance, and so cannot be idle."""
        if self.has_sensed:
            end = k + self.holding.calm_steps(k, end)
        if self.commanded.recent:
            end = min(end, self.overdue.calm_until(self.commanded) + 1)
        return end

    def note_idle_steps(self) -> None:
        self._unsampled = self.holding

    # Of the last step

    def trouble(self, k: int) -> Trouble:
        of_commands = self.commands.trouble(k)
        if not self.has_sensed:
            return of_commands
        of_sensors = self.rules.trouble(self.holding, k)
        if of_commands is NO_TROUBLE:
            return of_sensors
        return Trouble(of_sensors.held or of_commands.held, doubtful=True)

    def sampled(self, given: Values | None) -> list[bool] | None:
        return self.rules.sampled(self.holding, given) if self.has_sensed else None


def _summed(variances: list[float], others: list[float] | None) -> list[float]:
    if others is None:
        return variances
    return [one + other for one, other in zip(variances, others, strict=True)]
