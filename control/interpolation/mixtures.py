"""Gaussian-process models of a sound field, with kernel weights learned from the microphones.

The field has the covariance κ = Σ wᵢ κᵢ, with wᵢ ≥ 0, and the M microphones add white noise of power σ². So their
pressures p have the covariance C = Σ wᵢ Kᵢ, (M, M), where the last term is σ² I. For the sample covariance S, the
mean of p pᴴ, the log marginal likelihood of each p is on average

    ℓ = -log det C - tr(C⁻¹ S) + constant,    ∂ℓ/∂wᵢ = tr(C⁻¹ Kᵢ C⁻¹ S) - tr(C⁻¹ Kᵢ).

The fit multiplies each weight by the ratio of those two terms, which keeps it positive and is 1 where ∂ℓ/∂wᵢ = 0:

    wᵢ ← wᵢ tr(C⁻¹ Kᵢ C⁻¹ S) / tr(C⁻¹ Kᵢ).

For kernels of rank one, this is the fixed-point update of sparse Bayesian learning (Tipping). The choice of kernels is
this project's own. With κ(r)_m = κ(r, r_m), the posterior (Rasmussen and Williams) has the mean and variance

    û(r) = κ(r)ᵀ C⁻¹ p,    v(r) = κ(r, r) - κ(r)ᵀ C⁻¹ κ(r)*.

References
----------
C. E. Rasmussen and C. K. I. Williams, Gaussian Processes for Machine Learning, MIT Press, 2006.

M. E. Tipping, "Sparse Bayesian learning and the relevance vector machine", J. Mach. Learn. Res. 1, 211-244, 2001.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...scene.base.checks import TINY, Array
from .kernel_family import KernelFamily


@dataclass(frozen=True)
class Tuning:
    """All set by hand."""

    # The β of the kernels in each direction: the paper's 10, and about a factor of three to either side.
    sharpnesses: tuple[float, ...] = (3.0, 10.0, 30.0)
    # σ² before the fit, relative to the field's power: the size of the paper's λ.
    initial_noise: float = 1e-3
    # The least σ², relative to the field's power, which keeps C invertible.
    noise_floor: float = 1e-9
    # Updates of the weights in one fit. Each inverts C, so the fit stops here and not at convergence.
    updates: int = 12
    # The largest factor by which one update raises or lowers a weight, so that no kernel is lost at once.
    largest_ratio: float = 100.0
    # A weight below this multiple of σ² hardly changes C, so its kernel is not evaluated in the region.
    negligible_weight: float = 1e-3


TUNING = Tuning()
NOISE_FLOOR = TUNING.noise_floor


class Posterior(NamedTuple):
    """A field, given its values at the microphones. Variances are integrated over the region.

    The modes are the eigenvectors of C - σ² I, the field's own Gram matrix.
    """

    fields: Array  # (point, mode): κ(r)ᵀ times each mode
    modes: Array  # (microphone, mode), orthonormal
    powers: Array  # (mode,): the eigenvalues
    noise: float  # σ², the power that no sound field explains
    hidden_variance: float  # ∫ v dr if the microphones had no noise
    noise_variance: float  # what their noise adds to that

    @property
    def variance(self) -> float:
        """∫ v dr, the expected energy of the estimate's error."""
        return self.hidden_variance + self.noise_variance

    @property
    def power(self) -> float:
        """The mean of the diagonal of C: the power that is expected at a microphone."""
        return float(self.powers.sum() / len(self.modes) + self.noise)

    def in_region(self, pressures: Array) -> Array:
        """The mean field at the points, for each column of `pressures`."""
        return self.fields @ self._amplitudes(pressures)

    def at_microphones(self, pressures: Array) -> Array:
        """The mean field at the microphones, p - σ² C⁻¹ p."""
        return self.modes @ (self.powers[:, None] * self._amplitudes(pressures))

    def products(self, pressures: Array) -> Array:
        """pᴴ C⁻¹ p / M, whose diagonal is 1 for fields that are as strong and as smooth as expected."""
        residual = pressures - self.at_microphones(pressures)
        return pressures.conj().T @ residual / (self.noise * len(pressures))

    def log_likelihood(self, pressures: Array, relative_noise: float) -> float:
        """ℓ of one column, up to a constant, at the likeliest level: -log det C - M log(pᴴ C⁻¹ p / M).

        σ² is `relative_noise` times `power`, so that two models can be compared at the same noise.
        """
        microphones = len(pressures)
        model = self._replace(noise=relative_noise * self.power)
        eigenvalues = np.pad(self.powers, (0, microphones - len(self.powers))) + model.noise
        return float(-np.log(eigenvalues).sum() - microphones * np.log(model.products(pressures).real.item()))

    def _amplitudes(self, pressures: Array) -> Array:
        """C⁻¹ p, in the coordinates of the modes."""
        return self.modes.conj().T @ pressures / (self.powers + self.noise)[:, None]


class Mixture:
    """κ = Σ wᵢ κᵢ plus white noise, from one `family` of kernels: the uniform one, and some per direction.

    `direct` is a known field at the microphones and then the points, which adds a rank-one kernel. The weights are in
    the order: uniform, directional, direct if there is one, and white noise.
    """

    def __init__(self, family: KernelFamily, directions: Array, direct: Array | None = None) -> None:
        self._family = family
        self._basis = family.basis
        self._kernels = [family.aimed(each, beta) for each in directions if each.any() for beta in TUNING.sharpnesses]
        grams = [family.uniform_gram, *map(family.gram, self._kernels)]
        self._direct = None
        if direct is not None:
            direct = direct / np.sqrt(np.mean(np.abs(direct) ** 2))
            at_microphones, at_points = np.split(direct, [len(family.microphones)])
            if self._basis is not None:
                # The near field of a loudspeaker is one more mode.
                self._basis = np.column_stack([self._basis, _new_mode(self._basis, at_microphones)])
                grams = [np.pad(gram, (0, 1)) for gram in grams]
                at_microphones = self._basis.conj().T @ at_microphones
            self._direct = at_microphones, at_points
            grams.append(np.outer(at_microphones, at_microphones.conj()))
        self._grams = np.array([*grams, np.eye(len(grams[0]))])

    def prior_weights(self) -> Array:
        """Equal shares of unit power, and last the white noise."""
        kernels = len(self._grams) - 1
        return np.append(np.full(kernels, 1 / kernels), TUNING.initial_noise)

    def fit(self, pressures: Array, *, noise: float = 0.0) -> Array:
        """Weights that raise the marginal likelihood of the columns of `pressures`, (M, n), with σ² ≥ `noise`."""
        power = float(np.mean(np.abs(pressures) ** 2))
        weights = self.prior_weights()
        if power == 0:
            return weights
        scaled = pressures / np.sqrt(power * pressures.shape[1])  # scaled scaledᴴ is S, at unit power
        outside_energy = 0.0
        if self._basis is not None:
            inside = self._basis.conj().T @ scaled
            outside_energy = float(np.linalg.norm(scaled - self._basis @ inside) ** 2)
            scaled = inside
        outside_dimensions = len(pressures) - len(scaled)
        flat_grams = self._grams.reshape(len(weights), -1).view(float)
        floor = max(NOISE_FLOOR, noise / power)
        for _ in range(TUNING.updates):
            weights = weights * update_factors(flat_grams, weights, scaled, outside_energy, outside_dimensions)
            weights[-1] = max(weights[-1], floor)
        return weights * power

    def posterior(self, weights: Array, volumes: Array) -> Posterior:
        """For these kernel `weights`, with the quadrature's `volumes`, (P,)."""
        noise = weights[-1]
        least_noise = NOISE_FLOOR * weights.sum()
        weights = np.where(weights[:-1] > TUNING.negligible_weight * noise, weights[:-1], 0)
        cross = self._family.at_points(self._kernels, weights)  # κ(r)ᵀ at each point
        prior_energy = weights[: 1 + len(self._kernels)].sum() * volumes.sum()  # ∫ κ(r, r) dr
        if self._direct is not None:
            at_microphones, at_points = self._direct
            if self._basis is not None:
                cross = np.pad(cross, ((0, 0), (0, 1)))
            cross += np.outer(weights[-1] * at_points, at_microphones.conj())
            prior_energy += weights[-1] * (volumes @ np.abs(at_points) ** 2)
        powers, modes = np.linalg.eigh(np.tensordot(weights, self._grams[:-1], 1))
        powers = np.maximum(powers, 0)
        fields = cross @ modes
        energies = volumes @ np.abs(fields) ** 2
        hidden_variance = max(prior_energy - np.sum(energies / (powers + least_noise)), 0)
        variance = max(prior_energy - np.sum(energies / (powers + noise)), 0)
        if self._basis is not None:
            modes = self._basis @ modes
        return Posterior(fields, modes, powers, noise, hidden_variance, max(variance - hidden_variance, 0))


def update_factors(
    flat_grams: Array, weights: Array, pressures: Array, outside_energy: float = 0.0, outside_dimensions: int = 0
) -> Array:
    """tr(C⁻¹ Kᵢ C⁻¹ S) / tr(C⁻¹ Kᵢ) for each weight, with S = pressures pressuresᴴ.

    Row i of `flat_grams` is Kᵢ viewed as floats, so that its trace with a Hermitian matrix is a real dot product.
    The last is white noise. It alone explains the energy in the dimensions that a reduced basis leaves out.
    """
    covariance = (weights @ flat_grams).view(complex).reshape(len(pressures), -1)
    inverse = np.linalg.inv(covariance)
    solved = inverse @ pressures
    observed = flat_grams @ (solved @ solved.conj().T).view(float).ravel()
    expected = flat_grams @ inverse.view(float).ravel()
    observed[-1] += outside_energy / weights[-1] ** 2
    expected[-1] += outside_dimensions / weights[-1]
    return np.clip(observed / np.maximum(expected, TINY), 1 / TUNING.largest_ratio, TUNING.largest_ratio)


def _new_mode(basis: Array, pressures: Array) -> Array:
    """The unit vector that an orthonormal basis lacks to hold `pressures`. The second pass removes rounding errors."""
    for _ in range(2):
        pressures = pressures - basis @ (basis.conj().T @ pressures)
        pressures /= np.linalg.norm(pressures)
    return pressures
