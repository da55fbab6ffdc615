"""The loudspeakers' fields and the primary field, each with its own learned kernel. The method is this project's own.

Each field is a Gaussian process, as in `mixtures`. The columns of H, (M, L + R), are the pressures at the microphones
of the L loudspeakers and then of the R references. They give two predictions (Q, E), as in `predicted_cost`:

- Individual. Column i is interpolated with its own kernel, to ûᵢ with the integrated variance vᵢ. The errors are
  independent, which holds back the loudspeakers whose fields the microphones cannot determine:

      Qᵢⱼ = ∫ ûᵢ* ûⱼ dr,    E = diag(vᵢ + c Bᵢᵢ).

- Shared. All columns are interpolated with the uniform kernel, whose covariance at the microphones is C and whose
  integrated variance is v. Fields that are alike then have errors that are alike, and cancel as the fields do:

      Q likewise,    E = B = v Hᴴ C⁻¹ H / M.

The share c = min(1, (M₀/M)³) allows for overfitting to few microphones. If M ≤ L, the loudspeakers can silence the
microphones but not the region, so some independent error is added to the diagonal of the shared E.

The odds b ≥ 1 say how far Ĝ favours the individual prediction. The shared one takes every field to be diffuse. Where
a loudspeaker's field is not, its own kernel has the higher log likelihood ℓ, by

    gₗ = (ℓ_own - ℓ_uniform) λ / (λ + σₗ²),    b = max(1, g / g₀)².

σₗ² is the share of its path that no sound field explains, and λ is the shared interpolator's regularisation. Errors of
the microphones show in σₗ², and they are alike in all fields, so they speak for the shared prediction. g is the lower
quartile of the gₗ, and g₀ what a fit gains by chance. So b is 1 in most cabins, and large where direct sound is strong.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from ...scene import FreeField
from ...scene.base.checks import TINY, Array
from ...scene.base.geometry import even_directions
from ...scene.regions.quadrature import Integration
from ..knowledge.tonal import Knowledge
from .kernel_family import KernelFamily
from .kernels import Kernel
from .mixtures import NOISE_FLOOR, Mixture, Posterior
from .predicted_cost import PredictedCost, mixing_weight, optimal_filter
from .weights import Weights


@dataclass(frozen=True)
class Tuning:
    """Set by hand, except where a source is given."""

    # The references up to which each has its own kernel. More share one, since each kernel takes a fit.
    most_primary_kernels: int = 4
    # σ² of the shared interpolator, relative to the field's power. It is the paper's λ.
    shared_regularization: float = 1e-3
    # The same for interpolating a path error. It is lower, as that estimate is already shrunk by its prior.
    correction_regularization: float = 1e-5
    # M₀, in microphones: about the number of weights in a mixture, which can explain as many values by chance.
    overfit_microphones: int = 6
    # The exponent of M₀/M, which makes c negligible for a few dozen microphones.
    overfit_exponent: int = 3
    # g₀, in nats: one for each weight that a loudspeaker's mixture has beyond the uniform kernel's and the noise's.
    chance_gain: float = 4.0
    # The quantile of the loudspeakers' gains that counts. It is low, so that two in a headrest do not speak for those
    # in the doors. Tuned with the next on the rigs of the tests, at seeds below 100: the most gain with no cabin worse.
    gain_quantile: float = 0.25
    # The exponent of g/g₀. The likelihood ratio itself would be too sure, since neither model is exact.
    odds_exponent: int = 2
    # If M ≤ L, the share of the shared interpolator's error that is independent, for uncorrelated loudspeakers.
    independent_error: float = 0.3
    # The least σ² in a fit that serves nearby frequencies too, relative to the disturbance's power, for the mismatch.
    nearby_noise: float = 1e-4
    # The directions that the beamformer scans: about 8° apart on the sphere, and 4° on the circle.
    directions_3d: int = 600
    directions_2d: int = 90
    # The phase across an array's thickness, in radians, below which it is flat: a difference of -40 dB.
    flat_phase: float = 0.01
    # The angle within which the loudest direction is a nominal one: a little over the scan's step on the sphere.
    same_direction_deg: float = 10.0


TUNING = Tuning()


class LearnedFields:
    """What follows from the secondary-path estimate. It never changes, so all trials share it.

    Attributes
    ----------
    secondary
        ζ, the loudspeakers' fields at the quadrature points, (P, L).
    path, rough_path
        Ḡ, the same fields at the microphones, and Ĝ - Ḡ, the part of Ĝ that no sound field explains.
    hidden_variances
        For each loudspeaker, the expected energy of the part of its field that the microphones cannot observe.
    rough_variances
        What is hidden on top of that if the rough part is really there, as the noise floor of a measurement is.
    path_variance
        The expected power of an entry of G - Ḡ.
    odds
        b, by which Ĝ favours the individual prediction over the shared one.
    """

    def __init__(
        self, knowledge: Knowledge, integration: Integration, kernel: Kernel, *, nearby: Array | None = None
    ) -> None:
        """`nearby` is Ĝ at some neighbouring frequencies, (frequency, M, L), which the same kernels are to serve."""
        self._knowledge = knowledge
        self._nearby = np.empty((0, *knowledge.secondary_path.shape), complex) if nearby is None else nearby
        microphones = knowledge.microphones
        points, self.volumes = integration.rule(knowledge.region, knowledge.wavenumber)
        self.volume = float(self.volumes.sum())
        self._family = KernelFamily(kernel, microphones, points, knowledge.wavenumber)
        uniform = Mixture(self._family, directions=microphones[:0])
        self._shared = uniform.posterior(np.array([1, TUNING.shared_regularization]), self.volumes)
        self._fit_loudspeakers(points)
        self._for_corrections = self._shared._replace(noise=TUNING.correction_regularization)
        self._independence = _independence(self._shared.products(knowledge.secondary_path), len(microphones))

    def _fit_loudspeakers(self, points: Array) -> None:
        """Fit a mixture to each column of Ĝ, with kernels towards that loudspeaker and its free-field direct path."""
        knowledge = self._knowledge
        direct_paths = FreeField(speed_of_sound=knowledge.speed_of_sound).transfer_array(
            knowledge.loudspeakers, np.vstack([knowledge.microphones, points]), np.array([knowledge.frequency])
        )[0]
        count = len(knowledge.loudspeakers)
        in_region = []
        at_microphones = []
        self.hidden_variances = np.zeros(count)
        noise_variances = np.zeros(count)
        noise_powers = np.zeros(count)
        gains = []
        self._nearby_fields = np.empty((len(self._nearby), count, len(points)), np.complex64)
        for index, direction in enumerate(knowledge.loudspeaker_directions):
            path = knowledge.secondary_path[:, index, None]
            mixture = Mixture(self._family, direction[None], direct_paths[:, index])
            field = mixture.posterior(mixture.fit(path), self.volumes)
            in_region.append(field.in_region(path))
            at_microphones.append(field.at_microphones(path))
            self._nearby_fields[:, index] = field.in_region(self._nearby[..., index].T).T
            if path.any():  # a silent loudspeaker's field is known to be zero
                self.hidden_variances[index] = field.hidden_variance
                noise_variances[index] = field.noise_variance
                noise_powers[index] = field.noise
                gains.append(_likelihood_gain(field, self._shared, path))
        self.secondary = np.hstack(in_region)
        self.path = np.hstack(at_microphones)
        self.rough_path = knowledge.secondary_path - self.path
        self.rough_variances = noise_variances + self.volume * noise_powers
        self.path_variance = float(noise_variances.mean() / self.volume)
        self.odds = _odds(gains)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    @cached_property
    def _beamformer(self) -> tuple[Array, Array]:
        """Look directions ξ, and the delay-and-sum weights exp(-jk ξ·r_m) as (direction, microphone)."""
        microphones = self._knowledge.microphones
        rotation = self._knowledge.region.rotation
        dimension = microphones.shape[1]
        looks = even_directions(TUNING.directions_3d if dimension == 3 else TUNING.directions_2d, dimension)
        if rotation is not None:
            looks = looks @ rotation.T
        return looks, np.exp(-1j * self._knowledge.wavenumber * looks @ microphones.T)

    def primary_models(self, disturbances: Array, noise: Array) -> list[Posterior]:
        """A model of the primary field for each column of `disturbances`, (M, R), with σ² ≥ `noise`, (R,)."""
        references = disturbances.shape[1]
        if references > TUNING.most_primary_kernels:
            return [self._fitted_primary(disturbances, noise.min())] * references
        return [self._fitted_primary(each[:, None], power) for each, power in zip(disturbances.T, noise, strict=True)]

    def _fitted_primary(self, disturbances: Array, noise: float) -> Posterior:
        """One model for all columns."""
        # The nominal directions may be wrong, so the beamformer's loudest gets kernels too.
        looks, beams = self._beamformer
        loudest = looks[np.linalg.norm(beams @ disturbances, axis=1).argmax()]
        candidates = _candidate_directions(loudest, self._knowledge)
        mixture = Mixture(self._family, np.vstack([self._knowledge.noise_directions, candidates]))
        return mixture.posterior(mixture.fit(disturbances, noise=noise), self.volumes)

    def correction(self, path_error: Array) -> Array:
        """The field in the region, (P, L), that goes with a change of the secondary path, (M, L)."""
        return self._for_corrections.in_region(path_error)

    def predicted_costs(self, pressures: Array, fields: Array, variances: Array) -> tuple[PredictedCost, PredictedCost]:
        """The individual and the shared prediction, from H, the ûᵢ as (P, L + R), and the vᵢ."""
        microphones = len(pressures)
        loudspeakers = len(self.hidden_variances)
        shared_error = self._shared.variance * self._shared.products(pressures)
        shared_variances = shared_error.diagonal().real
        individual_error = np.diag(variances + _overfit_share(microphones) * shared_variances)
        if microphones <= loudspeakers:
            scales = shared_variances.copy()
            scales[:loudspeakers] = shared_variances[:loudspeakers].mean()
            shared_error = shared_error + np.diag(TUNING.independent_error * self._independence * scales)
        individual = PredictedCost(self._energies(fields), individual_error)
        shared = PredictedCost(self._energies(self._shared.in_region(pressures)), shared_error)
        return individual, shared

    def _energies(self, fields: Array) -> Array:
        """∫ uᵢ* uⱼ dr for the columns of `fields`."""
        return (fields.conj().T * self.volumes) @ fields

    def weights(self) -> Weights:
        """A_yd and A_yy before any disturbance is measured, with equal weights for the primary field's kernels."""
        primary, amplitudes = self._prior_primary()
        cost, _ = self._mixed_prior_cost(primary, amplitudes)
        cross, secondary = cost.weights(len(self.hidden_variances))
        # Back from the modes to the microphones.
        return Weights((cross / amplitudes) @ primary.modes.conj().T, secondary)

    def _prior_primary(self) -> tuple[Posterior, Array]:
        """The primary field's prior, and the RMS amplitudes of its modes."""
        mixture = Mixture(self._family, self._knowledge.noise_directions)
        primary = mixture.posterior(mixture.prior_weights(), self.volumes)
        return primary, np.sqrt(primary.powers + NOISE_FLOOR)

    def _mixed_prior_cost(self, primary: Posterior, amplitudes: Array) -> tuple[PredictedCost, float]:
        """`_mixed_cost` with the prior's modes in place of references."""
        equal_shares = np.full(len(amplitudes), 1 / len(amplitudes))
        return self._mixed_cost(primary, primary.modes * amplitudes, equal_shares)

    def _mixed_cost(self, primary: Posterior, disturbances: Array, shares: Array) -> tuple[PredictedCost, float]:
        """The mix of both predictions, and its mixing weight. Each disturbance has a share of the primary variance."""
        individual, shared = self.predicted_costs(
            np.hstack([self._knowledge.secondary_path, disturbances]),
            np.hstack([self.secondary, primary.in_region(disturbances)]),
            np.append(self._loudspeaker_variances, primary.variance * shares),
        )
        loudspeakers = self.path.shape[1]

        def solve(cost: PredictedCost) -> Array:
            return optimal_filter(cost.weights(loudspeakers))

        weight = mixing_weight(individual, shared, solve, odds=self.odds)
        return individual.mixed(shared, weight), weight

    @property
    def _loudspeaker_variances(self) -> Array:
        return self.hidden_variances + self.path_variance * self.volume

    def nearby_weights(self, pressures: Array | None = None) -> Weights:
        """`weights` at each `nearby` frequency, as a first axis, with this frequency's kernels and mixing weight α.

        Given `pressures` of the disturbance, (M, n), the primary field's kernel is fitted to them. With the primary and
        the uniform interpolation filters z_d and z, and the independent variances v_l of both predictions:

            A_yd = α ∫ ζ* z_dᵀ dr + (1 - α) Ĝᴴ A,    A = ∫ z* zᵀ dr + v C⁻¹ / M
            A_yy = α ∫ ζ* ζᵀ dr + (1 - α) Ĝᴴ A Ĝ + diag(v_l)
        """
        if pressures is None:
            primary, amplitudes = self._prior_primary()
            _, weight = self._mixed_prior_cost(primary, amplitudes)
        else:
            power = float(np.mean(np.abs(pressures) ** 2))
            primary = self._fitted_primary(pressures, TUNING.nearby_noise * power)
            _, weight = self._mixed_cost(primary, pressures, primary.products(pressures).diagonal().real)
        microphones, loudspeakers = self.path.shape
        paths = self._nearby
        adjoint = paths.conj().swapaxes(1, 2)
        identity = np.eye(microphones)

        shared_error = adjoint @ (self._shared.variance * self._shared.products(identity))
        shared_cross = adjoint @ self._energies(self._shared.in_region(identity)) + shared_error  # Ĝᴴ A
        shared_variances = np.einsum("flm,fml->fl", shared_error, paths).real

        # A loudspeaker's variance scales with the power of its path.
        own_powers = np.sum(np.abs(self._knowledge.secondary_path) ** 2, axis=0)
        power_ratios = np.sum(np.abs(paths) ** 2, axis=1) / (own_powers + TINY)
        overfit = _overfit_share(microphones) * shared_variances
        variances = weight * (power_ratios * self._loudspeaker_variances + overfit)
        if microphones <= loudspeakers:
            scale = shared_variances.mean(axis=1, keepdims=True)
            variances += (1 - weight) * TUNING.independent_error * self._independence * scale

        weighted = weight * self._nearby_fields.conj() * self.volumes
        cross = weighted @ primary.in_region(identity) + (1 - weight) * shared_cross
        secondary = weighted @ self._nearby_fields.swapaxes(1, 2) + (1 - weight) * shared_cross @ paths
        return Weights(cross, secondary + variances[..., None] * np.eye(loudspeakers))


def _overfit_share(microphones: int) -> float:
    """c, the share of the shared interpolator's variance that is added to that of each fitted kernel."""
    return min(1, (TUNING.overfit_microphones / microphones) ** TUNING.overfit_exponent)


def _likelihood_gain(own: Posterior, uniform: Posterior, path: Array) -> float:
    """gₗ, in nats, for one loudspeaker's `path`, (M, 1), and the model that was fitted to it."""
    regularization = TUNING.shared_regularization
    unexplained = own.noise / own.power
    # Both get the same noise, or the fit would win merely by needing less of it.
    noise = max(unexplained, regularization)
    gain = own.log_likelihood(path, noise) - uniform.log_likelihood(path, noise)
    return gain * regularization / (regularization + unexplained)


def _odds(gains: list[float]) -> float:
    """b, from the gₗ of the loudspeakers that are not silent."""
    if not gains:
        return 1.0
    gain = float(np.quantile(gains, TUNING.gain_quantile))
    return max(1.0, gain / TUNING.chance_gain) ** TUNING.odds_exponent


def _candidate_directions(loudest: Array, knowledge: Knowledge) -> Array:
    """Where the sound may come from, (n, dimension), if the beamformer finds it `loudest` in this direction.

    A flat array hears a direction and its mirror image alike, so the beamformer's choice between them is chance. A
    kernel to one side would invent a part of the field that is odd about the array's plane. So both get kernels, unless
    one of them is a nominal direction, which settles the side.
    """
    offsets = knowledge.microphones - knowledge.microphones.mean(axis=0)
    _, axes = np.linalg.eigh(offsets.T @ offsets)
    is_thin = knowledge.wavenumber * np.ptp(offsets @ axes, axis=0) < TUNING.flat_phase
    if np.count_nonzero(is_thin) != 1:
        return loudest[None]
    normal = axes[:, is_thin.argmax()]
    both = np.array([loudest, loudest - 2 * (loudest @ normal) * normal])
    cosines = np.max(both @ knowledge.noise_directions.T, axis=1, initial=-1)
    is_nominal = cosines > np.cos(np.radians(TUNING.same_direction_deg))
    return both[is_nominal] if is_nominal.any() else both


def _independence(products: Array, microphones: int) -> float:
    """How far the loudspeakers' fields are from cancelling each other: 0 if they can, 1 if they are uncorrelated.

    It is the least eigenvalue of their correlation matrix, apart from those that are 0 for lack of microphones.
    """
    norms = np.sqrt(np.maximum(products.diagonal().real, TINY))
    eigenvalues = np.linalg.eigvalsh(products / norms / norms[:, None])
    return max(float(eigenvalues[-microphones:].min()), 0.0)
