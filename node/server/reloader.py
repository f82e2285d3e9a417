"""SIGHUP: reading the table or model again, while the node goes on with the old one."""

import signal
import threading
from typing import TYPE_CHECKING, NamedTuple

from ...gains_store.errors import InputError
from ..estimator.runner import Runner

if TYPE_CHECKING:
    from .reading import Source


class Reloaded(NamedTuple):
    """A source, and a filter that is ready to take its first step."""

    source: "Source"
    runner: Runner


class Reloader:
    """Reads a node's file in the background, each time that SIGHUP has asked for it.

    Signals that come during one reading ask for one more.
    """

    def __init__(self, path: str, dt: float | None) -> None:
        self.path = path
        self._dt = dt
        self._is_asked = False
        self._reader: threading.Thread | None = None
        self._outcome: Reloaded | InputError | None = None
        signal.signal(signal.SIGHUP, self._ask)

    def poll(self, runner: Runner) -> Reloaded | None:
        """Returns at once, with a runner like this one if a reading has just ended well.

        Raises InputError if it has just failed.
        """
        if self._reader is None:
            if self._is_asked:
                self._is_asked = False
                self._reader = threading.Thread(target=self._read, args=(runner,), daemon=True)
                self._reader.start()
            return None
        if self._reader.is_alive():
            return None
        outcome = self._outcome
        self._reader = None
        self._outcome = None
        if isinstance(outcome, InputError):
            raise outcome
        return outcome

    def _ask(self, *_: object) -> None:
        self._is_asked = True

    def _read(self, runner: Runner) -> None:
        from .reading import read_apart  # a node that is never asked should not load this

        try:
            source = read_apart(self.path, self._dt)
            self._outcome = Reloaded(source, runner.with_source(source.table))
        except InputError as error:
            self._outcome = error
        except MemoryError:
            self._outcome = InputError(f"there is not enough memory for {self.path}")
