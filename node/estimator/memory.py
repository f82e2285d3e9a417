"""All that an estimator carries from one step to the next, where both steppers can reach it."""

import numpy as np

from ...gains_store.riccati import Floats
from .design.prepared import Prepared
from .factors import Sum, aligned, as_sum, factor_variances
from .precision import DOUBLE, Precision

# The places in `counts`. jf_memory in kernel/bracket.h describes them, and the footings.
STATE, ENTRY, MODE, STAY, FOOTING, UNGATED, REFUSED = range(7)
ON_TABLE, EXACT, BRACKETED, BANKED = range(4)
UNKNOWN = 1e10  # times its usual variance, for a state that is declared unknown


class Memory:
    """`counts` and `reals` hold everything. The other arrays are views of them."""

    def __init__(self, prepared: Prepared, precision: Precision = DOUBLE) -> None:
        self._prepared, self._precision = prepared, precision
        n, q, size = prepared.sizes.n, prepared.sizes.q, prepared.prior.size
        self.counts = np.zeros(REFUSED + 1 + 3 * prepared.sizes.sensors, np.int32)
        self.sensed = self.counts[REFUSED + 1 :].reshape(-1, 3)  # as sensing.py describes
        own, filters = 2 * size + 2 + 2 * n + q, prepared.sensing.chances
        self.reals = aligned((own + filters * (size + n + 1),), prepared.prior.dtype)
        bank = self.reals[own:].reshape(filters, size + n + 1)  # as bank.py describes
        self.bank_factors = bank[:, :size].reshape(filters, n, size // n)
        self.bank_x, self.weights = bank[:, size:-1], bank[:, -1]
        self.upper, self.lower = self.reals[: 2 * size].reshape(2, n, -1)
        rest = self.reals[2 * size : own]
        self.bounds, self.x_next = rest[:2], rest[2 : 2 + n]
        self.u, self.ceiling = rest[2 + n : 2 + n + q], rest[2 + n + q :]

    def save(self) -> tuple[bytes, bytes]:
        return self.counts.tobytes(), self.reals.tobytes()

    def restore(self, saved: tuple[bytes, bytes]) -> None:
        self.counts[:] = np.frombuffer(saved[0], np.int32)
        self.reals[:] = np.frombuffer(saved[1], self.reals.dtype)

    def start(self, x: Floats | None = None, factor: Floats | None = None) -> None:
        """Before step 0, with this prior or the model's. Only the model's can enter a trie."""
        prepared, sizes = self._prepared, self._prepared.sizes
        in_trie = sizes.watched and sizes.trie_states and factor is None
        self.counts[:] = 0
        self.counts[:UNGATED] = 0 if sizes.states else -1, -1, -1, 0, ON_TABLE if in_trie else EXACT
        self.bounds[:], self.u[:] = 1, 0
        self.x_next[:] = prepared.initial_state if x is None else x
        self.upper[:] = prepared.prior if factor is None else factor
        usual = (
            prepared.usual if factor is None else np.fmax(prepared.usual, factor_variances(factor))
        )
        self.ceiling[:] = self._precision.ceiling(usual)

    def start_midstream(self) -> None:
        """Knowing nothing: the prior is that of step 0, which is long past."""
        sizes, unknown = self._prepared.sizes, np.zeros_like(self.upper)
        self.start()
        np.fill_diagonal(unknown, UNKNOWN * self._prepared.usual)
        self.upper[:], self.counts[FOOTING], self.counts[UNGATED] = unknown, EXACT, sizes.n
        if sizes.trie_states < sizes.states:
            self.counts[STATE] = sizes.trie_states

    def prediction(self) -> Sum:
        """The covariance of x_next, from which an exact step would start."""
        entry = self.counts[ENTRY]
        if self.counts[FOOTING] != ON_TABLE or entry < 0:
            return as_sum(self.upper)
        U, d = as_sum(self._prepared.handed[entry])
        return Sum(U, d * self.bounds[1])
