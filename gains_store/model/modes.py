"""The `[[mode]]` sections of a model, and what each inherits from the top of the file."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from ..errors import InputError, located
from ..riccati import Floats
from . import checks, named
from .record import MAX_MODES

PAPER_LETTERS = {"L": "C", "G": "Q", "H": "R"}  # each with the usual letter that it stands for
OFFSETS = ("output_offset", "state_offset")  # vectors, which are handled as matrices of one column

# These may stand at the top, for all modes, or inside one.
LETTERS = ("A", "B", "C", "D", "Q", "R", "S", *OFFSETS, *PAPER_LETTERS)
_MODE_KEYS = ("name", "outputs", *LETTERS, *named.MODE_TABLES)

# What each table of equations stands for: by the states, by the inputs, the offset, and others.
HALF_LETTERS = {
    "motion": ("A", "B", "state_offset"),
    "measurement": ("C", "D", "output_offset", "L"),
}
_NOISE_LETTERS = {"process_sd": ("Q", "G"), "measurement_sd": ("R", "H")}


class WrittenMode(NamedTuple):
    """One mode as the user wrote it, with the matrices and entries that it inherits.

    `matrices` never has a usual letter beside the paper's. No shape is checked yet.
    """

    name: str
    outputs: tuple[str, ...] | None  # those that it measures, or None for all
    matrices: dict[str, Floats]
    written_inside: frozenset[str]  # the letters that are not inherited
    tables: named.Tables

    def measured_among(self, outputs: tuple[str, ...]) -> tuple[str, ...]:
        measured = outputs if self.outputs is None else self.outputs
        checks.among("output", measured, outputs)
        return measured


def read_modes(keys: Mapping[str, Any], top_keys: Collection[str]) -> list[WrittenMode]:
    """At least one mode. `top_keys` are those that may stand above the sections."""
    shared = {letter: checks.numbers(letter, keys[letter]) for letter in LETTERS if letter in keys}
    sections = _sections(keys)
    for key in OFFSETS:
        if key in shared:
            shared[key] = _as_column(key, shared[key], len(sections))
    _check_stacks(shared, len(sections))
    _check_one_form(keys)
    has_motion = any("motion" in level for level in (keys, *sections))

    modes = []
    for j, section in enumerate(sections):
        name = checks.name(f"the name of mode {j + 1}", section.get("name", j + 1))
        inherited = {key: array[j] if array.ndim == 3 else array for key, array in shared.items()}
        with located(f"mode {name!r}"):
            checks.section_keys("mode", section, _MODE_KEYS, top_keys)
            mode = _read_mode(name, section, inherited, _tables(keys, section))
            if "A" not in mode.matrices and not has_motion:
                raise InputError("A is missing; give it, or the equations of [motion]")
        modes.append(mode)
    return modes


def _sections(keys: Mapping[str, Any]) -> Sequence[Mapping[str, Any]]:
    """A model without `[[mode]]` has an empty section for each row of `transition`."""
    if "mode" in keys:
        sections = checks.sections("mode", keys["mode"])
    else:
        transition = checks.matrix("transition", keys.get("transition", 1))
        sections = [{}] * len(transition)
    if not 1 <= len(sections) <= MAX_MODES:
        raise InputError(f"a model has 1 to {MAX_MODES} modes, found {len(sections)}")
    return sections


def _as_column(key: str, array: Floats, modes: int = 1) -> Floats:
    """A vector as one column, and a vector for each of several modes as a stack of columns."""
    if modes > 1 and array.ndim == 2 and len(array) == modes:
        return array[..., None]
    if array.squeeze().ndim > 1:
        each = ", or one such list for each mode" if modes > 1 else ""
        raise InputError(f"{key} must be a list of numbers{each}, found shape {array.shape}")
    return array.reshape(-1, 1)


def _check_stacks(shared: Mapping[str, Floats], modes: int) -> None:
    for letter, array in shared.items():
        if array.ndim == 3 and len(array) != modes:
            raise InputError(
                f"{letter} stacks {len(array)} matrices, but the model has {modes} "
                "modes; the first axis must count the modes"
            )


def _read_mode(
    name: str, section: Mapping[str, Any], inherited: Mapping[str, Floats], tables: named.Tables
) -> WrittenMode:
    inside = {letter: section[letter] for letter in LETTERS if letter in section}
    for key in OFFSETS:
        if key in inside:
            inside[key] = _as_column(key, checks.numbers(key, inside[key]))
    given = _overridden(inherited, inside)
    outputs = checks.names("outputs", section["outputs"]) if "outputs" in section else None
    matrices = {letter: checks.matrix(letter, value) for letter, value in given.items()}
    if "D" in matrices and not matrices["D"].any():  # as in MATLAB, 0 fits any shape
        del matrices["D"]
    return WrittenMode(name, outputs, matrices, frozenset(inside), tables)


def _tables(keys: Mapping[str, Any], section: Mapping[str, Any]) -> named.Tables:
    """A mode's own noise matrix replaces the whole of an inherited table."""
    _check_one_form(section)
    inherited = named.tables_in(keys)
    for key, letters in _NOISE_LETTERS.items():
        if any(letter in section for letter in letters):
            inherited.pop(key, None)
    return named.merged(inherited, named.tables_in(section))


def _check_one_form(level: Mapping[str, Any]) -> None:
    for key, letters in _NOISE_LETTERS.items():
        for letter in letters:
            if key in level and letter in level:
                raise InputError(f"give {key} or {letter}, not both")


def _overridden(inherited: Mapping[str, Any], inside: Mapping[str, Any]) -> dict[str, Any]:
    """A matrix inside the mode replaces the inherited one, under either of its two letters."""
    given = {**inherited, **inside}
    if "H" in given and "L" not in given:
        raise InputError(
            "H without L: here H is the paper's noise factor, R = H H'. If you mean the "
            "measurement matrix, call it C"
        )
    for paper, usual in PAPER_LETTERS.items():
        for level in (inherited, inside):
            if paper in level and usual in level:
                raise InputError(f"give {usual} or the paper's {paper}, not both")
        if paper in given and usual in given:
            replaced = usual if paper in inside else paper
            del given[replaced]
    return given
