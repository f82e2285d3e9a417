"""From the matrices of one mode as written to checked ones of full size, in discrete time."""

from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..riccati import Bools, Floats, symmetric
from . import checks, named
from .continuous import discretise
from .modes import PAPER_LETTERS, WrittenMode

_ROUNDING = 1e-12  # a sum that is this small beside its terms counts as 0
_BY_NAME = {"C": "the equations of [measurement]", "Q": "process_sd", "R": "measurement_sd"}


class Axes(NamedTuple):
    """The names along the dimensions of the matrices."""

    states: tuple[str, ...]
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]


class ModeMatrices(NamedTuple):
    """One mode's part of the like-named fields of Model. They are 0 where it does not measure."""

    A: Floats
    B: Floats
    C: Floats
    D: Floats
    Q: Floats
    R: Floats
    S: Floats
    output_offset: Floats
    state_offset: Floats
    measured: Bools


class _Coverage(NamedTuple):
    """Which outputs a written matrix covers: all the model's, or just those that are measured."""

    size: int
    measured: list[int]  # where the measured outputs stand in that matrix


def full_matrices(mode: WrittenMode, axes: Axes, needs_B: bool) -> ModeMatrices:
    """Raises InputError for a matrix that is missing, has the wrong shape or is no covariance."""
    given = mode.matrices
    n = len(axes.states)
    q = len(axes.inputs)
    outputs = _Outputs(mode, axes)

    A = checks.shaped("A", given["A"], (n, n), "states x states")
    if needs_B and "B" not in given:
        raise InputError("B is missing; write zeros if the inputs do not act in this mode")
    B = checks.shaped("B", given.get("B", np.zeros((n, q))), (n, q), "states x inputs")
    offset_column = given.get("state_offset", np.zeros((n, 1)))
    state_offset = checks.shaped("state_offset", offset_column[:, 0], (n,), "states")
    Q = process_noise(mode, axes.states)
    C = outputs.read_C()
    R = outputs.read_R()
    S = outputs.read_S(Q, R)
    D = outputs.read_D()
    output_offset = outputs.read_offset()
    return ModeMatrices(A, B, C, D, Q, R, S, output_offset, state_offset, outputs.measured)


def input_variances(mode: WrittenMode, inputs: tuple[str, ...]) -> Floats:
    sd = named.by_name("input_sd", mode.tables.get("input_sd", {}), inputs, "input")
    return named.squared(sd)


def with_input_noise(matrices: ModeMatrices, variances: Floats) -> ModeMatrices:
    """Q gains B var(u) B'."""
    if not variances.any():
        return matrices
    added = symmetric((matrices.B * variances) @ matrices.B.T)
    return matrices._replace(Q=checks.numbers("Q, with input_sd,", matrices.Q + added))


def discretised(matrices: ModeMatrices, dt: float, with_scipy: bool) -> ModeMatrices:
    """The matrices for steps of dt, from those of a mode in continuous time."""
    if matrices.S.any():
        raise InputError("S has no meaning in a continuous-time model with sampled outputs")
    # The offset is a rate, so it acts like one more input that is always 1.
    B_and_offset = np.column_stack([matrices.B, matrices.state_offset])
    A, B_and_offset, Q = discretise(matrices.A, B_and_offset, matrices.Q, dt, with_scipy)
    return matrices._replace(
        A=checks.numbers("A, discretised,", A),
        B=checks.numbers("B, discretised,", B_and_offset[:, :-1]),
        Q=checks.numbers("Q, discretised,", Q),
        state_offset=checks.numbers("state_offset, discretised,", B_and_offset[:, -1]),
    )


class _Outputs:
    """Reads the matrices of a mode that have a row or a column for each output.

    Each comes back over all the model's outputs. A mode that measures nothing reads none of them.
    """

    def __init__(self, mode: WrittenMode, axes: Axes) -> None:
        names = mode.measured_among(axes.outputs)
        self._mode = mode
        self._outputs = axes.outputs
        self._n = len(axes.states)
        self._m = len(axes.outputs)
        self._q = len(axes.inputs)
        self._rows = [axes.outputs.index(name) for name in names]  # in the mode's order
        self.measured = np.isin(range(self._m), self._rows)

    def read_C(self) -> Floats:
        C = np.zeros((self._m, self._n))
        if self._rows:
            letter = _letter_used(self._mode, "C", "L")
            C[self._rows] = self._measured_rows(letter, self._n, "outputs x states")
        return C

    def read_R(self) -> Floats:
        R = np.zeros((self._m, self._m))
        by_name = self._mode.tables.get("measurement_sd")
        if by_name is not None and not _has_any(self._mode, "R", "H"):
            measured = self._mode.measured_among(self._outputs)
            named.require_all("measurement_sd", by_name, measured, "output")
        elif self._rows:
            letter = _letter_used(self._mode, "R", "H")
            covers = self._coverage(letter, axis=0)
            written = _noise_covariance(self._mode, letter, covers.size, "outputs")
            R[np.ix_(self._rows, self._rows)] = written[np.ix_(covers.measured, covers.measured)]
            _check_independent(self._mode)
        if by_name:
            sd = named.by_name("measurement_sd", by_name, self._outputs, "output")
            R = named.with_sd(R, sd, np.isin(self._outputs, list(by_name)) & self.measured)
        return R

    def read_S(self, Q: Floats, R: Floats) -> Floats:
        S = np.zeros((self._n, self._m))
        if self._uses("S"):
            covers = self._coverage("S", axis=1)
            written = self._mode.matrices["S"]
            checks.shaped("S", written, (self._n, covers.size), "states x outputs")
            S[:, self._rows] = written[:, covers.measured]
            checks.covariance("S is too large: [[Q, S], [S', R]]", np.block([[Q, S], [S.T, R]]))
        return S

    def read_D(self) -> Floats:
        D = np.zeros((self._m, self._q))
        if self._uses("D"):
            D[self._rows] = self._measured_rows("D", self._q, "outputs x inputs")
        return D

    def read_offset(self) -> Floats:
        offset = np.zeros(self._m)
        if self._uses("output_offset"):
            covers = self._coverage("output_offset", axis=0)
            written = self._mode.matrices["output_offset"][:, 0]
            checks.shaped("output_offset", written, (covers.size,), "outputs")
            offset[self._rows] = written[covers.measured]
        return offset

    def _uses(self, letter: str) -> bool:
        return bool(self._rows) and letter in self._mode.matrices

    def _measured_rows(self, letter: str, columns: int, meaning: str) -> Floats:
        covers = self._coverage(letter, axis=0)
        written = checks.shaped(
            letter, self._mode.matrices[letter], (covers.size, columns), meaning
        )
        return written[covers.measured]

    def _coverage(self, letter: str, axis: int) -> _Coverage:
        """Only a matrix inside the mode may leave out the outputs that are not measured."""
        size = self._mode.matrices[letter].shape[axis]
        if letter in self._mode.written_inside and size == len(self._rows):
            return _Coverage(size, list(range(size)))
        return _Coverage(self._m, self._rows)


def _letter_used(mode: WrittenMode, usual: str, paper: str) -> str:
    """The one under which a required matrix is given."""
    if usual in mode.matrices:
        return usual
    if paper in mode.matrices:
        return paper
    raise InputError(f"{usual} is missing; give it, or {_BY_NAME[usual]}")


def _has_any(mode: WrittenMode, *letters: str) -> bool:
    return any(letter in mode.matrices for letter in letters)


def process_noise(mode: WrittenMode, states: tuple[str, ...]) -> Floats:
    """Without that of the inputs. A motion that is written by name need not have any."""
    n = len(states)
    is_by_name = any(key in mode.tables for key in ("motion", "process_sd", "input_sd"))
    if is_by_name and not _has_any(mode, "Q", "G"):
        Q = np.zeros((n, n))
    else:
        Q = _noise_covariance(mode, _letter_used(mode, "Q", "G"), n, "states")
    if by_name := mode.tables.get("process_sd"):
        sd = named.by_name("process_sd", by_name, states, "state")
        Q = named.with_sd(Q, sd, np.isin(states, list(by_name)))
    return Q


def _noise_covariance(mode: WrittenMode, letter: str, size: int, meaning: str) -> Floats:
    """Q or R as written, or the square of the paper's factor G or H."""
    X = mode.matrices[letter]
    if letter in PAPER_LETTERS:
        checks.shaped(letter, X, (size, X.shape[1]), f"{meaning} x noises")
        return checks.numbers(f"{letter} {letter}'", X @ X.T)
    checks.shaped(letter, X, (size, size), f"{meaning} x {meaning}")
    return checks.covariance(letter, X)


def _check_independent(mode: WrittenMode) -> None:
    """In the paper G and H act on one noise vector, but here each has a vector of its own."""
    G = mode.matrices.get("G")
    H = mode.matrices.get("H")
    if G is None or H is None or G.shape[1] != H.shape[1]:
        return
    if np.any(np.abs(G @ H.T) > _ROUNDING * (np.abs(G) @ np.abs(H).T)):
        raise InputError(
            "G and H have one width and G H' is not 0, so the noises may be meant as correlated. "
            "Write Q = G G' and R = H H', and S = G H' if they are"
        )
