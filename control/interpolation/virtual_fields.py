"""Kernel interpolation with virtual microphones. The method is this project's own.

An identification stage measured with V temporary microphones beside the M permanent ones. Let N = M + V, and let G,
(N, L), be the estimated secondary path to all of them. Two Gaussian processes then give the cost. The weights w of each
are fitted by marginal likelihood, with the multiplicative update of `mixtures`.

From the permanent microphones to the temporary ones
----------------------------------------------------
The present disturbance has the covariance C = Σ wᵢ Kᵢ at the N microphones, whose parts are

- for each condition of the identification, the field that was measured then: see `_identified_parts`,
- G Gᴴ, since the loudspeakers excite the same modes of the enclosure as a primary source anywhere does,
- the uniform kernel,
- a kernel towards the nominal sources, but only where direct sound is strong: see `_has_direct_sound`,
- white sensor noise.

The weights are fitted to the disturbance d at the permanent microphones. With C_m the first M columns of C, and C_mm
the first M rows of those, the disturbance at all N is

    O d,    O = C_m C_mm⁻¹

With the first part alone, O is the observation filter of the remote-microphone technique.

From all microphones to the region
----------------------------------
One interpolator z(r) serves every field, so that their errors cancel as the fields do. Its covariance C′ is fitted to
the columns of G. It is a mix of the uniform kernel, a kernel of short range for near fields such as a head's, and white
noise, which has one power at the permanent microphones and another at the temporary ones. So errors in the measured
paths are estimated from the paths themselves. With v the integrated posterior variance, a field with the values p at
the N microphones has the expected energy

    pᴴ Q p,    Q = ∫ z* zᵀ dr + v C′⁻¹ / N

So A_yd = Gᴴ Q O and A_yy = Gᴴ Q G. A region of points that all had a microphone needs no interpolation.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ...scene.base.checks import TINY, Array
from ...scene.base.matrices import adjoint
from ...scene.regions.quadrature import Integration, MonteCarlo
from ..knowledge.identification import Recordings
from ..knowledge.tonal import Knowledge
from .kernels import Kernel
from .learned_fields import LearnedFields
from .mixtures import NOISE_FLOOR
from .mixtures import TUNING as MIXTURE_TUNING
from .scaled_kernel import ScaledKernel
from .weights import Weights


@dataclass(frozen=True)
class Tuning:
    """Weights are relative to the field's power. On six cabins and six rooms, results hardly depend on them."""

    # Updates of the weights in one fit. Tuned: 40 gain nothing over 10.
    updates: int = 12
    # The weights of G Gᴴ, each kernel and the noise before a fit, beside 1 for the identified fields. Set by
    # hand: the noise is expected to be much as it was. Ten times as much changes no mean by over 0.3 dB.
    loudspeaker_weight: float = 0.03
    kernel_weight: float = 0.01
    noise_weight: float = 1e-3
    # The β of the kernel towards the sources. Tuned on 24 rooms: one such kernel does as well as several.
    sharpness: float = 5.0
    # The range of the near fields' kernel, in m, and its weight before a fit. Set by hand: the size of a head.
    near_range: float = 0.15
    near_weight: float = 1e-3
    # The ratio to the least eigenvalue from which on an identified field is strong. Derived: 1000 snapshots spread the
    # eigenvalues of white noise over a ratio of 2.4 for 48 microphones.
    signal_margin: float = 3.0


TUNING = Tuning()

_SAME_PLACE = 1e-5  # m, as for measured positions


class Observation(NamedTuple):
    """The model of the present disturbance, at each frequency."""

    filters: Array  # O, (frequency, N, M)
    errors: Array  # (frequency,): the expected energy in the region of what O misses


class VirtualFields:
    """What follows from the identification, at one frequency or at a few neighbouring ones that share their weights.

    It never changes, so all trials share it.

    Attributes
    ----------
    paths
        G, (frequency, N, L).
    energies
        Q, (frequency, N, N).
    path_variance
        The power of an entry of G that no sound field explains, at the permanent microphones.
    """

    def __init__(self, bins: Sequence[Knowledge], integration: Integration, kernel: Kernel) -> None:
        first = bins[0]
        self._permanent = len(first.microphones)
        positions = np.vstack([first.microphones, _recordings(first).positions])
        points, volumes = integration.rule(first.region, bins[-1].wavenumber)
        self.volume = float(volumes.sum())
        self.paths = np.array([_extended_path(each) for each in bins])

        uniform = kernel.towards(np.zeros(positions.shape[1]), 0.0)
        kernels = [ScaledKernel(uniform, positions, each.wavenumber) for each in bins]
        grams = np.array([each.gram for each in kernels])
        self._fit_interpolator(kernels, grams, positions, points, volumes)

        identified = np.array([_identified_parts(_recordings(each).covariances) for each in bins])
        modes = self.paths @ adjoint(self.paths)
        noise = np.broadcast_to(np.diag(np.arange(len(positions)) < self._permanent), grams.shape)
        kernel_parts = [grams]
        if first.noise_directions.any() and _has_direct_sound(bins[len(bins) // 2], kernel):
            aimed = kernel.towards(first.noise_directions, TUNING.sharpness)
            kernel_parts.append(np.array([ScaledKernel(aimed, positions, each.wavenumber).gram for each in bins]))
        others = np.stack([modes / self._powers(modes)[:, None, None], *kernel_parts, noise], axis=1)
        self._parts = np.concatenate([identified, others], axis=1)  # Kᵢ, as (frequency, i, N, N)
        conditions = len(_recordings(first).covariances)
        of_others = TUNING.loudspeaker_weight, *[TUNING.kernel_weight] * len(kernel_parts), TUNING.noise_weight
        self._prior = np.append(np.full(identified.shape[1], 1 / conditions), of_others)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def _powers(self, covariances: Array) -> Array:
        """The mean power at the permanent microphones."""
        return np.einsum("...mm->...m", covariances)[..., : self._permanent].real.mean(axis=-1) + TINY

    def _fit_interpolator(
        self, kernels: list[ScaledKernel], grams: Array, positions: Array, points: Array, volumes: Array
    ) -> None:
        count = len(positions)
        is_permanent = np.arange(count) < self._permanent
        constant_parts = _near_kernel(positions, positions), np.diag(is_permanent), np.diag(~is_permanent)
        parts = np.stack([grams, *(np.broadcast_to(each, grams.shape) for each in constant_parts)], axis=1)
        prior = np.array([1, TUNING.near_weight, TUNING.noise_weight, TUNING.noise_weight])
        floors = np.array([0, 0, NOISE_FLOOR, NOISE_FLOOR])
        weights = fitted_weights(parts, self.paths, prior, floors, np.ones(len(grams)))
        self.path_variance = float(weights[2] * np.mean(np.abs(self.paths) ** 2))

        distances, nearest = KDTree(positions).query(points)
        if distances.max() < _SAME_PLACE:
            self.energies = np.broadcast_to(np.diag(np.bincount(nearest, volumes, count)), grams.shape)
            return

        near = weights[1] * _near_kernel(points, positions)
        prior_energy = (weights[0] + weights[1]) * self.volume
        self.energies = np.empty(grams.shape, complex)
        for index, kernel in enumerate(kernels):
            covariance = np.tensordot(weights, parts[index], 1)
            cross = weights[0] * kernel.at(points) + near  # κ(r)ᵀ, (point, N)
            interpolator = np.linalg.solve(covariance.T, cross.T).T
            variance = max(prior_energy - volumes @ np.sum(interpolator * cross.conj(), axis=1).real, 0)
            self.energies[index] = (interpolator.conj().T * volumes) @ interpolator
            self.energies[index] += variance / count * np.linalg.inv(covariance)

    def observation(
        self, disturbances: Array | None = None, *, noise: float = 0.0, shares: Array | None = None
    ) -> Observation:
        """Fitted to `disturbances`, (frequency, M, n), with a sensor noise of at least `noise` times their power.

        `shares` say how much each frequency counts. Without disturbances it is the prior.
        """
        permanent = self._permanent
        weights = self._prior
        if disturbances is not None and disturbances.any():
            floors = np.append(np.zeros(len(weights) - 1), max(noise, NOISE_FLOOR))
            shares = np.ones(len(disturbances)) if shares is None else shares
            weights = fitted_weights(self._parts[..., :permanent, :permanent], disturbances, weights, floors, shares)
        covariance = np.einsum("i,fimn->fmn", weights, self._parts)
        columns = covariance[..., :permanent]
        filters = adjoint(np.linalg.solve(columns[:, :permanent], adjoint(columns)))
        missed = covariance - filters @ adjoint(columns)
        return Observation(filters, np.maximum(np.einsum("fmn,fnm->f", self.energies, missed).real, 0))

    def weights(self, observation: Observation) -> Weights:
        """A_yd and A_yy, with frequency as their first axis."""
        weighted = adjoint(self.paths) @ self.energies
        return Weights(weighted @ observation.filters, weighted @ self.paths)


def fitted_weights(parts: Array, pressures: Array, weights: Array, floors: Array, shares: Array) -> Array:
    """The update of `mixtures`, from these `weights` on, with both of its traces summed over frequencies.

    `parts` is Kᵢ as (frequency, i, M, M), and `pressures` is (frequency, M, n). Each frequency is scaled to unit power,
    and counts with its share.
    """
    powers = np.mean(np.abs(pressures) ** 2, axis=(1, 2), keepdims=True)
    scaled = pressures / np.sqrt(powers * pressures.shape[2] + TINY)
    flat_parts = np.ascontiguousarray(parts, complex).reshape(*parts.shape[:2], -1).view(float)
    limit = MIXTURE_TUNING.largest_ratio

    def traces(matrices: Array) -> Array:
        """Σ_f share · tr(Kᵢ A) for Hermitian A, which is a real dot product."""
        flat = matrices.reshape(len(matrices), -1).view(float)
        return shares @ (flat_parts @ flat[..., None])[..., 0]

    for _ in range(TUNING.updates):
        inverses = np.linalg.inv((weights @ flat_parts).view(complex).reshape(parts[:, 0].shape))
        solved = inverses @ scaled
        ratios = traces(solved @ adjoint(solved)) / np.maximum(traces(inverses), TINY)
        weights = np.maximum(weights * np.clip(ratios, 1 / limit, limit), floors)
    return weights


def _identified_parts(covariances: Array) -> Array:
    """Two Kᵢ for each condition, as (i, N, N), from its measured C_m, (condition, N, M).

    With the eigenvalues λ and eigenvectors u of C_mm, the columns C_m u / √λ are uncorrelated fields. The strong ones
    make one part. The others make the second, since they may be sensor noise, or the sound of many sources.
    """
    permanent = covariances.shape[2]
    parts = []
    for covariance in covariances:
        powers, modes = np.linalg.eigh(covariance[:permanent])
        mean_power = powers.mean() + TINY
        powers = np.maximum(powers, NOISE_FLOOR * mean_power)
        fields = covariance @ modes / np.sqrt(powers * mean_power)
        is_strong = powers > TUNING.signal_margin * powers[0]
        parts += [each @ each.conj().T for each in (fields[:, is_strong], fields[:, ~is_strong])]
    return np.array(parts)


def _has_direct_sound(knowledge: Knowledge, kernel: Kernel) -> bool:
    """Whether the loudspeakers' own directions explain their paths better than chance would.

    In a cabin they do not, and a kernel towards the sources would only give the fit one more way to go wrong.
    """
    return LearnedFields(knowledge, MonteCarlo(1), kernel).odds > 1  # the odds need no point of the region


def _near_kernel(first: Array, second: Array) -> Array:
    """The Matérn kernel of order 3/2."""
    distances = np.sqrt(3) * cdist(first, second) / TUNING.near_range
    return (1 + distances) * np.exp(-distances)


def _recordings(knowledge: Knowledge) -> Recordings:
    """Without the microphones in zones of no weight, whose paths the identification has scaled to 0."""
    if knowledge.identification is None or knowledge.identification.recordings is None:
        raise ValueError("knowledge has no identification; use Knowledge.from_scene(..., controller=controller)")
    positions, gains, covariances = knowledge.identification.recordings
    is_kept = gains > 0
    rows = np.append(np.ones(len(knowledge.microphones), bool), is_kept)
    return Recordings(positions[is_kept], gains[is_kept], covariances[:, rows])


def _extended_path(knowledge: Knowledge) -> Array:
    """G, (N, L)."""
    identification = knowledge.identification
    assert identification is not None and identification.recordings is not None
    gains = identification.recordings.gains
    temporary = identification.secondary_path[gains > 0] / gains[gains > 0, None]
    return np.vstack([knowledge.secondary_path, temporary])
