"""The estimator's settings for a replay, and the filters that follow from them."""

from typing import NamedTuple

from ..gains_store.model import Model
from ..gains_store.table import Table
from ..gains_store.table.file import checksum
from ..node.estimator.gate import PATIENCE
from ..node.estimator.runner import Runner
from .reading.reader import Reading


class Settings(NamedTuple):
    """The keywords of Runner."""

    gate: float | str | None = None
    patience: int = PATIENCE
    table_only: bool = False
    online: bool = False
    infer_mode: bool = False

    def runner(self, source: Table | Model) -> Runner:
        return Runner(source, **self._asdict())

    def kalman(self, model: Model) -> Runner:
        """The exact filter with the same gate, which takes every mode as known."""
        return Runner(model, self.gate, patience=self.patience)

    def pairing(self, model: Model) -> Runner:
        """The filter from which inferred modes are smoothed."""
        return Runner(model, self.gate, patience=self.patience, infer_mode=True, every_pair=True)


class Asked(NamedTuple):
    """The settings as the caller gave them. None and False leave a recording's own."""

    gate: float | str | None = None
    patience: int | None = None
    table_only: bool = False
    online: bool = False
    infer_mode: bool = False
    overrides_all: bool = False  # A recording's own are not wanted.

    def settings_for(self, source: Table | Model, reading: Reading | None) -> Settings:
        settings = Settings() if self.overrides_all else _recorded_settings(source, reading)
        if self.gate is not None:
            settings = settings._replace(gate=self.gate)
        if self.patience is not None:
            settings = settings._replace(patience=self.patience)
        if self.table_only or self.online:  # They exclude each other, so one overrides both.
            settings = settings._replace(table_only=self.table_only, online=self.online)
        if self.infer_mode:
            settings = settings._replace(infer_mode=self.infer_mode)
        return settings


def _recorded_settings(source: Table | Model, reading: Reading | None) -> Settings:
    """Those of the node that made a recording. Any other log has the defaults."""
    if not (reading and reading.recording):
        return Settings()
    recorded = reading.recording.settings
    if recorded["checksum"] != checksum(source):
        reading.notes.add("the recording was made with another table, so the estimates may differ")
    return Settings(**{name: recorded[name] for name in Settings._fields})
