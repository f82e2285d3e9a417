"""Which table replays each stretch of a recording whose node was reloaded.

Given the table with which the node began, replay changes tables wherever the node did. Given any
other, it shows what that one would have done, until the node itself takes it up.
"""

from typing import Any

from ..gains_store.model import Model
from ..gains_store.table import Table
from ..gains_store.table.file import checksum
from ..node.estimator.runner import Runner
from .reading.reader import Reading
from .reading.recorded import Reload

_FOLLOWED = (
    "the node was reloaded, and the estimates follow its tables; the report, the smoother and a "
    "fit use the given model throughout"
)
_NOT_FOLLOWED = (
    "the node was reloaded with a table that {why}, so from there the estimates differ from the "
    "live ones; give that table to get them"
)


class Reloads:
    """Is shown each reload in order."""

    def __init__(self, runner: Runner, reading: Reading) -> None:
        assert reading.recording is not None
        self._runner = runner
        self._given = runner.table or runner.model
        self._notes = reading.notes
        self._checksum = checksum(self._given)
        self._follows = reading.recording.settings["checksum"] == self._checksum

    def runner_after(self, reload: Reload) -> Runner | None:
        """None if the present one goes on as if nothing had happened."""
        table = self._table_after(reload)
        self._follows = table is not None
        if table is None:
            return None
        self._notes.add(_FOLLOWED)
        return self._runner.with_source(table)

    def _table_after(self, reload: Reload) -> Table | Model | None:
        if reload.checksum == self._checksum:
            return self._given
        if not self._follows:
            return None
        table = reload.table
        if table is None:
            self._notes.add(_NOT_FOLLOWED.format(why="was too large to record"))
            return None
        model = table.model if isinstance(table, Table) else table
        if _names(model) != _names(self._runner.model):
            self._notes.add(_NOT_FOLLOWED.format(why="has other names or another dt"))
            return None
        return table


def _names(model: Model) -> tuple[Any, ...]:
    """All that two models must share for one replay to read and write the messages of both."""
    sensors = [(sensor.name, sensor.outputs, sensor.inputs) for sensor in model.sensors]
    return model.states, model.modes, model.outputs, model.inputs, sensors, model.dt
