"""Head tracking at one frequency: an adaptive algorithm for each identified position, and their interpolation.

With the shares aᵢ of the reported position (`interpolation/head_positions.py`), the filter that plays and the
estimate of the disturbance are

    W = Σᵢ aᵢ Wᵢ        d̂ = e - (Σᵢ aᵢ Ĝᵢ) y.

Algorithm i is given the error that it would have caused itself with the head at its own position,

    eᵢ = d̂ + Ĝᵢ Wᵢ x.

So all of them keep adapting, whatever they are, and the filter for a new position is ready as soon as the head is
reported there.

Microphones that the head wears hear another disturbance at each position. With the primary paths P̂ᵢ that were recorded
there (`knowledge/primary_paths.py`), d̂ is carried to position i by adding (P̂ᵢ - Σⱼ aⱼ P̂ⱼ) x to eᵢ. That is zero at the
head's own position, so an outdated P̂ᵢ does not mislead the algorithm that plays there.

This arrangement is this project's own.
"""

import copy
from collections.abc import Sequence
from typing import Self, cast

import numpy as np

from ...scene import RigidSphere
from ...scene.base.annotations import Pressures
from ...scene.base.checks import Array
from ...scene.base.hooks import keeps_contract
from ..interpolation.head_positions import position_shares
from ..knowledge.tonal import Knowledge
from .adaptive_filter import AdaptiveFilter
from .checked_loop import checked_filter, checked_hold, drive_rows, update_rows
from .nlms import NLMSFilter, is_plain_nlms


class TrackingFilter(AdaptiveFilter):
    """The scheme in this module's header, for any `members`. `locate` tells it where the head is."""

    def __init__(self, knowledge: Knowledge, members: Sequence[AdaptiveFilter]) -> None:
        super().__init__(knowledge)
        assert knowledge.at_head_positions is not None
        self._poses, known, head, primary = knowledge.at_head_positions
        self._coordinates = self._poses.coordinates
        self._members = list(members)
        self._paths = np.array([each.secondary_path for each in known])  # Ĝᵢ
        unrecorded = np.zeros((*self._paths.shape[:2], self.filter.shape[1]))
        self._primary = unrecorded if primary is None else np.array(primary)  # P̂ᵢ
        self._read_members()
        self.locate(head)

    def locate(self, head: RigidSphere) -> None:
        """From now on, play for a head in this place."""
        self._shares = position_shares(self._coordinates, self._poses.coordinates_of(head))
        self._path = np.tensordot(self._shares, self._paths, 1)
        self._carries = self._primary - np.tensordot(self._shares, self._primary, 1)
        self._interpolate()
        self._limit()

    @property
    def expected_reduction(self) -> float | None:
        """That of the algorithm with the largest share."""
        return self._members[self._shares.argmax()].expected_reduction

    @keeps_contract
    def adapt(self, references: Array, drives: Array, errors: Array) -> None:
        disturbance = errors - drives @ self._path.T
        for member, path, carry in zip(self._members, self._paths, self._carries, strict=True):
            update_rows(member, disturbance + references @ carry.T + drive_rows(member, references) @ path.T)
        self._read_members()
        self._interpolate()

    def fork(self, generator: np.random.Generator) -> Self:
        forked = copy.copy(self)
        forked._members = [each.fork(copy.deepcopy(generator)) for each in self._members]
        return forked

    def _read_members(self) -> None:
        self._filters = np.array([checked_filter(each) for each in self._members])  # Wᵢ
        self.hold = min(map(checked_hold, self._members))

    def _interpolate(self) -> None:
        self.filter = (self._shares @ self._filters.reshape(len(self._shares), -1)).reshape(self.filter.shape)


class TrackingNLMSFilter(TrackingFilter):
    """The same for members that are plain NLMS with no power limit, which take their steps together."""

    def __init__(self, knowledge: Knowledge, members: Sequence[NLMSFilter]) -> None:
        super().__init__(knowledge, members)
        self._cross = np.array([each.weights.cross for each in members])
        self._secondary = np.array([each.weights.secondary for each in members])
        settings = np.array([(each.step_size, each.norm, each.epsilon) for each in members])
        self._step_sizes, self._norms, self._epsilons = settings.T

    @staticmethod
    def serves(member: AdaptiveFilter, knowledge: Knowledge) -> bool:
        return is_plain_nlms(member) and member.power_limit is None and member.knowledge is knowledge

    @keeps_contract
    def adapt(self, references: Array, drives: Array, errors: Array) -> None:
        x, y, e = references[0], drives[0], errors[0]
        disturbances = e - self._path @ y + self._carries @ x
        gradients = self._cross @ disturbances[..., None] + self._secondary @ (self._filters @ x[:, None])
        steps = self._step_sizes / (self._norms * np.vdot(x, x).real + self._epsilons)
        self._filters = self._filters - steps[:, None, None] * gradients * x.conj()
        self._interpolate()

    def steady_state(self, primary_path: Pressures, *, secondary_path: Pressures) -> Array:
        """As for `NLMSFilter`. Member i comes to rest at yᵢ = Kᵢ (d̂ + Cᵢ x), where Cᵢ = P̂ᵢ - Σⱼ aⱼ P̂ⱼ.

        So with K = Σᵢ aᵢ Kᵢ, W = (I - K (G - Ĝ))⁻¹ (K D + Σᵢ aᵢ Kᵢ Cᵢ).
        """
        gains = self._gains()
        gain = np.tensordot(self._shares, gains, 1)
        driven = gain @ primary_path
        if self._carries.any():
            driven = driven + np.tensordot(self._shares, gains @ self._carries, 1)
        return np.linalg.solve(np.eye(len(gain)) - gain @ (np.asarray(secondary_path) - self._path), driven)

    def growth(self, secondary_path: Array, reference_power: float) -> float:
        """The spectral radius of one update of all the yᵢ, when the true path is G."""
        count, loudspeakers, _ = self._secondary.shape
        steps = self._step_sizes * reference_power / (self._norms * reference_power + self._epsilons)
        loop = np.einsum("ilk,j->iljk", self._cross @ (secondary_path - self._path), self._shares)
        loop += np.einsum("ilk,ij->iljk", self._secondary, np.eye(count))
        loop *= steps[:, None, None, None]
        return float(np.abs(1 - np.linalg.eigvals(loop.reshape(count * loudspeakers, -1))).max())

    def _gains(self) -> Array:
        microphones = np.eye(len(self._path))
        return np.array([cast(NLMSFilter, each).steady_state(microphones) for each in self._members])
