"""From a source's cells to the model's quantities: read, cleared of what is absent, and scaled."""

from collections.abc import Callable, Mapping

import numpy as np

from ...gains_store.riccati import Bools, Floats
from .absent import FIRST_STATUS_WITH_FIX, numbers_but
from .columns import Binding
from .geodetic import LocalFrame
from .names import first_match
from .numerals import NumberReader
from .plan import Plan
from .roles import SD_PREFIX, geodetic_roles, quantities
from .source import Column

Block = Callable[[int], Column]  # gives the cells of a column


class QuantityReader:
    """Applies --absent, --scale and --geodetic to one source."""

    def __init__(
        self, plan: Plan, binding: Binding, numbers: Mapping[str, NumberReader], frame: LocalFrame
    ) -> None:
        self._plan = plan
        self._binding = binding
        self._numbers = numbers
        self._frame = frame
        self._roles = quantities(plan.model)
        self._geodetic = geodetic_roles(plan.options.geodetic)

        # The names in those options that apply to this source.
        self.scales_used: set[str] = set()
        self.absent_used: set[str] = set()
        roles = [role for role in binding.roles if role not in ("k", "t", "mode")]
        self._scales = {role: self._scale(role) for role in (*roles, *plan.derived)}
        self._absent = {role: self._absent_values(role) for role in roles}

    def values(self, block: Block, count: int) -> Floats:
        """In the order of `quantities`, with NaN for what is missing."""
        held = self._binding.roles
        coordinates = [self.numbers(block, role) for role in self._geodetic if role in held]
        metres = None
        if len(coordinates) > 1:
            metres = self._frame.metres(np.column_stack(coordinates))

        values = np.full((count, len(self._roles)), np.nan)
        for i, role in enumerate(self._roles):
            if role in held:
                values[:, i] = self.numbers(block, role)
            elif role in self._plan.derived and metres is not None:
                axis = self._plan.derived[role]
                values[:, i] = metres[:, axis] * self._scales[role]
        return values

    def numbers(self, block: Block, role: str) -> Floats:
        column = block(self._binding.roles[role])
        values = numbers_but(self._absent[role], self._numbers[role], column)
        if role in self._binding.statuses:
            values[self.lacks_fix(block, self._binding.statuses[role])] = np.nan
        return values * self._scales[role]

    def lacks_fix(self, block: Block, status: int) -> Bools:
        reader = NumberReader(self._binding.source.names[status], None)
        return reader.floats(block(status)) < FIRST_STATUS_WITH_FIX

    def _scale(self, role: str) -> float:
        """An output's goes for its sd too."""
        factor = 1.0
        for name, value in self._plan.options.scale.items():
            if name == role.removeprefix(SD_PREFIX) or self._names_column(name, role):
                self.scales_used.add(name)
                factor = abs(value) if role.startswith(SD_PREFIX) else value
        return factor

    def _absent_values(self, role: str) -> list[float | str]:
        """One without a name goes for all that is measured, and so for no command or truth."""
        model = self._plan.model
        sensors = [each for each in model.sensors if role in (*each.outputs, *each.inputs)]
        is_measured = role in (*model.outputs, *self._geodetic) or bool(sensors)
        own_names = (role, *(sensor.name for sensor in sensors if sensor.name not in self._roles))
        values = []
        for name, value in self._plan.options.absent:
            if name is None:
                if is_measured:
                    values.append(value)
            elif name in own_names or self._names_column(name, role):
                self.absent_used.add(name)
                values.append(value)
        return values

    def _names_column(self, name: str, role: str) -> bool:
        """Whether it is the name of the role's column. A name of the model's means that alone."""
        column = self._binding.roles.get(role)
        if column is None or name in self._roles:
            return False
        if name.startswith("#"):
            return name == f"#{column + 1}"
        source = self._binding.source
        stands_for = [other for other, used in source.ellipsoid.items() if used == column]
        return first_match([name], [source.names[i] for i in (column, *stands_for)]) is not None
