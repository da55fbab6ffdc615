"""The fields of all candidates, reduced to what a search needs.

A case is one frequency in one snapshot. Each field has a column for every loudspeaker and then for every primary
signal in every draw of the sources.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...control import Kernel
from ...scene import LoudspeakerArray, MicrophoneArray, Scene
from ...scene.base.checks import TINY, Array
from ...scene.base.memory import refuse_past_memory
from ...scene.base.progress import phase
from ...scene.base.randomness import keyed_generator
from ...scene.base.threads import thread_map
from ...scene.paths.rig import Rig, nominal_transducers
from ...scene.paths.transfer_functions import PrimaryFields, Receivers, ReferenceFields, transfer_to
from ...scene.readers.recording import SAME_POSITION
from ...scene.references.channels import noise_deviations
from ...scene.standing import carried_receivers
from ...scene.transducers.placed import Transducers
from . import conditions


@dataclass(frozen=True)
class Tuning:
    """How finely the region is represented. All were set by hand.

    A field within the radius R has about (kR + margin)² degrees of freedom, which gives the formulas their form.
    """

    # Scoring points that are sampled: `points_per_mode` (kR + `order_margin`)², within these limits.
    points_per_mode: int = 8
    order_margin: int = 2
    fewest_points: int = 400
    most_points: int = 1500
    # The share of a field's energy that the basis may leave out: -80 dB, far below any reduction that matters.
    basis_tolerance: float = 1e-8
    # Basis vectors that are found at a time, for the speed of matrix products.
    basis_block: int = 24
    # For the estimate of memory only, a generous size of the basis: `spare_shapes` + (kR + `shape_margin`)².
    spare_shapes: int = 60
    shape_margin: int = 6


TUNING = Tuning()

_BYTES_AT_ONCE = 200e6  # of secondary paths
_COMPLEX_BYTES = 16
_COINCIDENT = 1e-5  # m, from a microphone candidate to a loudspeaker candidate
_NOISE_FLOOR = 1e-20  # of the references' power, for sensors without noise


class RegionFields(NamedTuple):
    """Fields in the region, in orthonormal shapes whose squares add up to the mean energy."""

    fields: Array  # (case, shape, column)
    kernels: Array  # (case, shape, microphone): the uniform kernel around each candidate
    unpredictable: Array  # (case, draw): the power of the primary noise that the references cannot predict
    own_rows: Array | None  # the shape that is each microphone's own point, or -1; None if shapes are not points


class Paths:
    """The acoustics of some `snapshots` of one scene, from and to any of the candidates."""

    def __init__(
        self,
        snapshots: list[Scene],
        frequencies: Array,
        microphones: MicrophoneArray,
        draws: int,
        spread: float,
        seed: int,
    ) -> None:
        self._snapshots = snapshots
        self._frequencies = frequencies
        self._microphones = microphones
        self._seed = seed
        self._placements = [conditions.source_placements(each, draws, spread, seed) for each in snapshots]
        scene = snapshots[0]
        self.draws = len(self._placements[0])
        self.cases = len(snapshots) * len(frequencies)
        self.signals = scene.signal_count if scene.has_random_amplitudes else 1
        if scene.references:
            self.signals = min(self.signals, scene.reference_count)
        self.wavenumbers = np.concatenate(
            [2 * np.pi * frequencies / each.acoustics.speed_of_sound for each in snapshots]
        )
        self._helmholtz_number = self.wavenumbers.max() * scene.region.outer_radius  # kR
        wanted = TUNING.points_per_mode * (self._helmholtz_number + TUNING.order_margin) ** 2
        count = int(np.clip(wanted, TUNING.fewest_points, TUNING.most_points))
        self._points, weights = _sampled_points(scene, count, seed)
        self._root_weights = np.sqrt(weights)[:, None]

    def refuse_oversized(self, loudspeakers: int, shortlisted: int, chosen: int) -> None:
        """From a rough count of the complex numbers that the search holds."""
        microphones = len(self._microphones)
        primary = self.draws * self.signals
        rigs = conditions.rig_count(self._microphones)
        shapes = len(self._points)
        if self._snapshots[0].acoustics.is_continuous:
            shapes = min(shapes, TUNING.spare_shapes + int((self._helmholtz_number + TUNING.shape_margin) ** 2))
        in_region = shapes * (2 * loudspeakers + primary + microphones)
        at_microphones = (rigs + 2) * microphones * (shortlisted + primary)
        # The temporary arrays of `LayoutModel.with_each_microphone`.
        working = 2 * microphones * (shapes + chosen + rigs * (6 * chosen + 10 * primary))
        before_reduction = 4 * len(self._points) * (loudspeakers + microphones)
        size = _COMPLEX_BYTES * (self.cases * (in_region + at_microphones + working) + before_reduction)
        refuse_past_memory(size, "the search", "give fewer candidates or frequencies")

    def in_region(self, loudspeakers: LoudspeakerArray, pressures: list[Array] | None = None) -> RegionFields:
        """`pressures` collects each case at the microphones too, which in a room costs little more."""
        scene = self._snapshots[0]
        microphones = self._microphones.positions
        is_continuous = scene.acoustics.is_continuous

        def without_microphones(case: tuple[Array, Array]) -> tuple[Array, Array]:
            fields, unpredictable = case
            if pressures is not None:
                pressures.append(fields[: len(microphones)].copy())
            return fields[-len(self._points) :], unpredictable[:, -len(self._points) :]

        def reduced(item: tuple[float, tuple[Array, Array]]) -> tuple[Array, Array, Array]:
            wavenumber, (fields, unpredictable) = item
            kernels = np.zeros((len(self._points), len(microphones)))
            if scene.has_positions:
                kernels = self._root_weights * Kernel().correlation(self._points, microphones, wavenumber).real
            fields = self._root_weights * fields
            if is_continuous:
                basis = _orthonormal_basis(np.hstack([fields.real, fields.imag, kernels]))
                fields = (basis.T @ np.ascontiguousarray(fields).view(float)).view(complex)
                kernels = basis.T @ kernels
            return fields, kernels, unpredictable @ self._root_weights[:, 0] ** 2

        with phase("fields in the region"):
            receivers = Receivers(None if pressures is None else self._nominal_microphones(loudspeakers), self._points)
            cases = map(without_microphones, self._fields(loudspeakers, receivers))
            reduced_cases = thread_map(reduced, zip(self.wavenumbers, cases, strict=True))
            fields, kernels, unpredictable = zip(*reduced_cases, strict=True)
        gaps, rows = KDTree(self._points).query(microphones)
        own_rows = None if is_continuous else np.where(gaps <= SAME_POSITION, rows, -1)
        return RegionFields(_stacked(fields), _stacked(kernels), np.array(unpredictable), own_rows)

    def at_microphones(self, loudspeakers: LoudspeakerArray, pressures: list[Array] | None = None) -> Array:
        """(case, rig, microphone, column), with the microphones' errors. `pressures` is from `in_region`."""
        nominal = self._nominal_microphones(loudspeakers)
        moved = conditions.displaced(self._snapshots[0], self._microphones, self._seed)

        def at(microphones: Transducers) -> Array:
            shape = len(microphones.positions), len(loudspeakers) + self.draws * self.signals
            cases = (fields for fields, _ in self._fields(loudspeakers, Receivers(microphones)))
            return np.fromiter(cases, np.dtype((complex, shape)), self.cases)

        with phase("paths to the microphones"):
            at_nominal = at(nominal) if pressures is None else np.array(pressures)
            shift: Array | float = 0.0
            if moved is not None:
                displaced = nominal._replace(positions=self._apart(moved, loudspeakers), nominal=nominal.positions)
                shift = at(displaced) - at_nominal
        return conditions.with_errors(at_nominal, shift, self._microphones, self._seed)

    def _nominal_microphones(self, loudspeakers: LoudspeakerArray) -> Transducers:
        nominal = nominal_transducers(self._snapshots[0], self._microphones)
        return nominal._replace(positions=self._apart(nominal.positions, loudspeakers))

    def _apart(self, positions: Array, loudspeakers: LoudspeakerArray) -> Array:
        """Candidates of both kinds may share a place, where the pressure is infinite. No layout has both."""
        if not self._snapshots[0].acoustics.is_continuous:
            return positions
        distances, _ = KDTree(loudspeakers.positions).query(positions)
        return np.where(distances[:, None] < _COINCIDENT, positions + 2 * _COINCIDENT, positions)

    def _fields(self, loudspeakers: LoudspeakerArray, receivers: Receivers) -> Iterator[tuple[Array, Array]]:
        """For each case, (receiver, column), and the unpredictable power as (draw, receiver)."""
        count = len(receivers.positions)
        batches = int(_COMPLEX_BYTES * len(self._frequencies) * count * len(loudspeakers) / _BYTES_AT_ONCE) + 1
        for scene, placements in zip(self._snapshots, self._placements, strict=True):
            rig = Rig.of(scene)
            placed = carried_receivers(self._snapshots[0], scene, receivers, self._microphones)
            for frequencies in np.array_split(self._frequencies, min(batches, len(self._frequencies))):
                secondary = transfer_to(scene.acoustics, nominal_transducers(scene, loudspeakers), placed, frequencies)
                noise = PrimaryFields(scene, scene.acoustics, placements, placed, frequencies)
                mixing = None
                if scene.references:
                    mixing = ReferenceFields(scene, rig, scene.acoustics, placements, frequencies)
                for index in range(len(frequencies)):
                    own_mixing = None if mixing is None else mixing.at(index)
                    primary, unpredictable = _predictable(scene, noise.at(index), own_mixing)
                    primary_columns = primary.swapaxes(0, 1).reshape(count, -1)
                    yield np.hstack([secondary[index], primary_columns]), unpredictable


def _sampled_points(scene: Scene, count: int, seed: int) -> tuple[Array, Array]:
    """At most `count` scoring points, and weights that add up to 1.

    Each point of a small zone that counts much must stay, so the draw follows the shares s: those with the least keys
    x / s are kept, for exponentially distributed x. If τ is the largest key that is kept, a point's chance is about
    1 - exp(-s τ), and its weight is s over that chance.
    """
    shares = np.ones(len(scene.scored_points)) if scene.scoring_shares is None else scene.scoring_shares
    available = np.count_nonzero(shares)
    keys = keyed_generator(seed, "points").exponential(size=len(shares)) / np.maximum(shares, TINY)
    kept = np.sort(np.argsort(keys)[: min(count, available)])
    chances = 1 if len(kept) == available else -np.expm1(-shares[kept] * keys[kept].max())
    weights = shares[kept] / chances
    return scene.scored_points[kept], weights / weights.sum()


def _predictable(scene: Scene, primary: Array, mixing: Array | None) -> tuple[Array, Array]:
    """The primary field that a filter of the references can cancel, and the power of the rest as (draw, receiver).

    `primary` is P, as (draw, receiver, signal), and `mixing` is (draw, reference, signal). Let U Σ Vᴴ be the mixing,
    with each row divided by the deviation of its sensor noise. A Wiener filter recovers the share σ² / (σ² + 1) of the
    power along each singular direction, so the predictable field is P V diag(σ / √(σ² + 1)).
    """
    if not scene.has_random_amplitudes:
        primary = primary.sum(axis=2, keepdims=True)
        mixing = None if mixing is None else mixing.sum(axis=2, keepdims=True)
    if mixing is None:
        return primary, np.zeros(primary.shape[:2])
    floor = _NOISE_FLOOR * np.sum(np.abs(mixing) ** 2, axis=(1, 2))[:, None] + TINY
    deviations = np.sqrt(noise_deviations(scene, mixing) ** 2 + floor)
    _, singular_values, directions = np.linalg.svd(mixing / deviations[..., None], full_matrices=False)
    snr = singular_values**2
    part = primary @ directions.conj().swapaxes(1, 2) * np.sqrt(snr / (snr + 1))[:, None]
    return part, np.maximum(np.sum(np.abs(primary) ** 2, axis=2) - np.sum(np.abs(part) ** 2, axis=2), 0)


def _orthonormal_basis(fields: Array) -> Array:
    """Orthonormal columns that hold all of some real `fields`, found a block of random mixes at a time."""
    remainder = fields / np.maximum(np.linalg.norm(fields, axis=0), TINY)
    basis = remainder[:, :0]
    generator = np.random.default_rng(0)
    max_rank = min(remainder.shape)
    while basis.shape[1] < max_rank and np.einsum("ij,ij->j", remainder, remainder).max() > TUNING.basis_tolerance:
        width = min(TUNING.basis_block, max_rank - basis.shape[1])
        block = np.linalg.qr(remainder @ generator.standard_normal((remainder.shape[1], width)))[0]
        block = np.linalg.qr(block - basis @ (basis.T @ block))[0]
        remainder -= block @ (block.T @ remainder)
        basis = np.hstack([basis, block])
    return basis


def _stacked(cases: tuple[Array, ...]) -> Array:
    """Cases with fewer shapes are padded with zeros."""
    stack = np.zeros((len(cases), max(map(len, cases)), cases[0].shape[1]), cases[0].dtype)
    for padded, case in zip(stack, cases, strict=True):
        padded[: len(case)] = case
    return stack
