"""A run whose prior may be wrong by more than its covariance says, until sensors bear it out."""

from collections.abc import Iterable

from ..estimator.estimate import Estimate

_FITS = 8  # reports in a row from each sensor, over which a wrong rate would have shown too
_MOST_NIS = 12  # per output, which a healthy report passes 1,999 times in 2,000


class Trial:
    """Counts each sensor's reports that fit. A report counts once, however often it is computed."""

    def __init__(self, sensors: Iterable[str]) -> None:
        self._fits = dict.fromkeys(sensors, 0)  # in a row
        self._counted: dict[str, int] = {}  # each sensor's last step that was

    def observe(self, k: int, estimate: Estimate) -> None:
        for verdict in estimate.verdicts():
            name = verdict.name
            if name not in self._fits or k <= self._counted.get(name, k - 1):
                continue
            self._counted[name] = k
            fits = not verdict.rejected and verdict.nis <= _MOST_NIS * verdict.outputs
            self._fits[name] = self._fits[name] + 1 if fits else 0

    def awaits(self, sensor: str) -> bool:
        return sensor in self._fits

    @property
    def is_passed(self) -> bool:
        return all(fits >= _FITS for fits in self._fits.values())
