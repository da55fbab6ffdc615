"""Head tracking in the time domain: an adaptive algorithm for each identified position, and their interpolation.

With the shares aᵢ of the reported position (`interpolation/head_positions.py`), and ∗ for convolution,

    W = Σᵢ aᵢ Wᵢ        d̂ = e - Σᵢ aᵢ Ĝᵢ∗y        eᵢ = d̂ + Ĝᵢ∗yᵢ.

Algorithm i computes its own driving signals yᵢ, which are never played, and adapts to eᵢ, the error that they would
have caused with the head at its position. So the filter for a new position is ready without a solve. It takes effect
in a crossfade, from the end of the block in which the tracker reports.

If the head wears microphones, eᵢ also gets (P̂ᵢ - Σⱼ aⱼ P̂ⱼ)∗x, as in `tonal/tracking.py`.
"""

import copy
import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from ...scene import RigidSphere
from ...scene.base.checks import Array
from ...scene.base.convolution import SampleConvolver
from ..interpolation.head_positions import position_shares
from ..knowledge.broadband import BroadbandKnowledge
from .broadband_filter import BroadbandFilter
from .crossfade import Crossfade, advanced

_FADE = 0.01  # s; set by hand, long enough to avoid a click, and short beside a tracker's delay


class BroadbandTracking(BroadbandFilter):
    """The scheme in this module's header, for `members` that only filter. `locate` tells it where the head is."""

    scales_to_power_limit = False

    def __init__(self, knowledge: BroadbandKnowledge, members: Sequence[BroadbandFilter]) -> None:
        block = math.gcd(knowledge.block_size, *(each.hold for each in members))
        super().__init__(knowledge, block_size=block)
        assert knowledge.at_head_positions is not None
        self._poses, known, head, primary = knowledge.at_head_positions
        self._members = list(members)
        self._from_played = [SampleConvolver(each.secondary_path, block) for each in known]
        self._from_own = [each.fork() for each in self._from_played]
        self._path_size = sum(each.secondary_path.size for each in known)
        self._from_references = [SampleConvolver(each, block) for each in primary or ()]
        self._primary_size = sum(each.size for each in primary or ())
        self._own_operations = 0.0
        self._fades: tuple[Crossfade, ...] = ()  # between positions
        self.locate(head)
        self._shares = self._next_shares
        self._interpolate()

    def locate(self, head: RigidSphere) -> None:
        """From the end of this block on, play for a head in this place."""
        self._next_shares = position_shares(self._poses.coordinates, self._poses.coordinates_of(head))

    @property
    def expected_reduction(self) -> float | None:
        """That of the algorithm with the largest share."""
        return self._members[self._shares.argmax()].expected_reduction

    def adapt(self, references: Array, drives: Array, errors: Array) -> None:
        count = len(errors)
        newest = self.received(count)
        played = self._clipped(drives)
        disturbance = errors - np.tensordot(self._shares, [path(played) for path in self._from_played], 1)
        for member, path, carry in zip(self._members, self._from_own, self._carries(newest), strict=True):
            member.update(disturbance + carry + path(self._clipped(member.drive(newest))))
        self.set_next_block(min(self._block_size, *(each.hold for each in self._members)))

        self._fades = advanced(self._fades, count)
        self._interpolate()
        if self._next_shares is not self._shares:
            before = self._playing()
            self._shares = self._next_shares
            self._fades = ()
            self._interpolate()
            duration = round(_FADE * self.knowledge.sample_rate)
            self._fades = (Crossfade.between(before, self._playing(), delay=0, duration=duration),)
            self.crossfades += self._fades
        self._count_operations(count)

    def fork(self, generator: np.random.Generator) -> Self:
        members = [each.fork(copy.deepcopy(generator)) for each in self._members]
        return copy.deepcopy(self, {id(self.knowledge): self.knowledge, id(self._members): members})

    def _carries(self, references: Array) -> Array:
        """What each position's disturbance has over that at the reported one."""
        if not self._from_references:
            return np.zeros(len(self._members))
        predicted = np.array([path(references) for path in self._from_references])
        return predicted - np.tensordot(self._shares, predicted, 1)

    def _clipped(self, drives: Array) -> Array:
        limits = self.knowledge.peak_limits
        return drives if limits is None else np.clip(drives, -limits, limits)

    def _interpolate(self) -> None:
        """The filter, and the members' crossfades, through which their solves take time."""
        self.filter = np.tensordot(self._shares, [each.filter for each in self._members], 1)
        scaled = [
            fade._replace(difference=share * fade.difference)
            for share, member in zip(self._shares, self._members, strict=True)
            for fade in member.crossfades
        ]
        self.crossfades = (*scaled, *self._fades)

    def _playing(self) -> Array:
        """The filter for the next sample."""
        return self.filter + sum(each.shares[0] * each.difference for each in self.crossfades)

    def _count_operations(self, samples: int) -> None:
        """A product and a sum for each tap of the members' filters and the P̂ᵢ, and twice for each Ĝᵢ."""
        taps = len(self._members) * self.filter.size + self._primary_size + 2 * self._path_size
        self._own_operations += 2 * samples * taps
        counts = [each.operations for each in self._members if each.operations is not None]
        self.operations = self._own_operations + sum(counts) if len(counts) == len(self._members) else None
