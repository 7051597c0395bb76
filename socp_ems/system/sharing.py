"""How the units of an island share a total of P and Q: each in its turn, within its ranges and its rating."""

from dataclasses import dataclass

import numpy as np

ANGLES = np.linspace(-2.0, 2.0, 513)
ROUNDING_KVA = 1e-6


@dataclass(frozen=True)
class Units:
    """One entry for each unit, in the order in which they make up a deficit. Ranges are (least, most) x unit."""

    start: np.ndarray  # P + jQ as commanded
    p_kw: np.ndarray
    q_kvar: np.ndarray
    kva: np.ndarray  # infinite without a rating
    beside_kw: np.ndarray  # what another device feeds through the same rating
    surplus_order: np.ndarray  # the order in which they take up a surplus of active power

    def share(self, total: complex) -> np.ndarray:
        """The P + jQ of each. Their sum comes as near to `total` as they can."""
        p, q = np.clip(self.start.real, *self.p_kw), np.clip(self.start.imag, *self.q_kvar)
        for _ in range(2):  # less of one can make room for more of the other
            q = self._fill(q, self._q_range(p), total.imag)
            p = self._fill(p, self._p_range(q), total.real, self.surplus_order)
        if abs(total - (p + 1j * q).sum()) <= ROUNDING_KVA or np.isinf(self.kva).all():
            return p + 1j * q
        tries = []
        for wanted_kw in self.p_kw[::-1]:
            room = self._p_range(q := self._sparing_kvar(total.imag, wanted_kw))
            tries.append(
                self._fill(np.clip(self.start.real, *room), room, total.real, self.surplus_order) + 1j * q
            )
            if tries[-1].real.sum() <= total.real + ROUNDING_KVA:  # otherwise the room is needed for charging
                break
        return min(tries, key=lambda shares: abs(total - shares.sum()))

    def _spare(self, used: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(self.kva**2 - used**2, 0.0))

    def _q_range(self, p_kw: np.ndarray) -> np.ndarray:
        most = self._spare(p_kw + self.beside_kw)
        return np.clip([-most, most], *self.q_kvar)

    def _p_range(self, q_kvar: np.ndarray) -> np.ndarray:
        most = self._spare(q_kvar)
        return np.clip([-most - self.beside_kw, most - self.beside_kw], *self.p_kw)

    def _sparing_kvar(self, total_kvar: float, wanted_kw: np.ndarray) -> np.ndarray:
        """The shares of Q that leave most room for P: first what costs none, then at one power factor for all."""
        free = np.minimum(self._spare(wanted_kw + self.beside_kw), np.abs(self.q_kvar).max(axis=0))
        rated = np.where(np.isfinite(self.kva), self.kva, 0.0)

        def at(angle: np.ndarray) -> np.ndarray:
            size = np.maximum(np.minimum(abs(angle), 1) * free, (abs(angle) - 1) * rated)
            return np.clip(np.sign(angle) * size, *self.q_kvar)

        q_kvar = at(np.array(np.interp(total_kvar, at(ANGLES[:, None]).sum(axis=1), ANGLES)))
        return self._fill(q_kvar, at(ANGLES[[0, -1], None]), total_kvar)

    @staticmethod
    def _fill(
        values: np.ndarray, room: np.ndarray, total: float, surplus_order: np.ndarray | None = None
    ) -> np.ndarray:
        lacking, values = total - values.sum(), values.copy()
        order = np.arange(len(values)) if lacking > 0 or surplus_order is None else surplus_order
        spare = np.maximum(room[1] - values if lacking > 0 else values - room[0], 0.0)[order]
        values[order] += np.sign(lacking) * np.clip(abs(lacking) - (np.cumsum(spare) - spare), 0.0, spare)
        return values
