"""The learned kernels over a band: fitted at a few frequencies, the nodes, and used at all those in between.

With h_k(f) the hat function that is 1 at node k and 0 at its neighbours, and A_k(f) the pair A_yd, A_yy that the
kernels of node k give with Ĝ(f),

    A(f) = Σ_k h_k(f) A_k(f)

The kernel of the primary noise starts from its prior, and is fitted during the run to the spectra of step 4 in
`least_squares.py`. With S_xx = U Σ Uᴴ, and C the calibration's correction of the microphones, the columns of

    D(f) = C S_dx U Σ^-½,  (M, R)

are the disturbance's uncorrelated components: D Dᴴ is the part of its spectral matrix that the references explain.
Node k is fitted to the leading principal components D_k of the columns h_k(f)² D(f), over all f. It is fitted again
when their covariance has turned away from that of its last fit. A fit to few microphones is partly chance, so

    A_k = (1 - m) A_fitted + m A_prior        m = min(1, prior_microphones / M)

The scheme is this project's own.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from ...scene.base.checks import TINY, Array
from ...scene.base.memory import array_bytes, refuse_past_memory
from ...scene.base.progress import counted, phase
from ...scene.base.threads import one_core, thread_map
from ..interpolation.learned_fields import LearnedFields
from ..interpolation.weights import Penalties, Weights
from ..knowledge.broadband import BroadbandKnowledge
from ..knowledge.tonal import Knowledge
from .disturbance_spectra import Spectra
from .least_squares import LeastSquaresFilter
from .wiener import WienerProblem


@dataclass(frozen=True)
class Tuning:
    """Where and when the kernels are fitted. Fields that name no unit are ratios."""

    # Node spacing, as the change of kr in radians, with r the microphones' mean distance from the region's centre.
    # Set by hand: small beside 1, the scale on which a kernel changes.
    phase_spacing: float = 0.2
    # The widest node spacing, in Hz. Set by hand, for small arrays: a room's field still changes with frequency.
    widest_spacing: float = 25.0
    # The energy, over the strongest node's, below which a node is not fitted. Set by hand: -40 dB.
    least_energy: float = 1e-4
    # The most principal components in a fit. Set by hand, to bound the work.
    most_components: int = 6
    # The number of microphones up to which only the prior counts. Set by hand: so few say little of a direction.
    prior_microphones: int = 4
    # The cosine between covariances below which a node is fitted again. Set by hand: an angle of 26°.
    least_similarity: float = 0.9
    # The time of the first fit, in s. Set by hand: one frame of the spectra.
    first_fit: float = 0.5
    # The time to the next fit, over the time that has passed. Set by hand: early spectra change most.
    interval_growth: float = 2.0
    # The longest time between fits, in s. Set by hand: about the memory of the spectra.
    longest_interval: float = 4.0


TUNING = Tuning()

# Floors on the eigenvalues of S_xx, so that components with no power are not amplified.
_FLOOR_IN_BIN = 1e-6  # of the largest in the same bin
_FLOOR_IN_BAND = 1e-9  # of the largest in any bin
_LEAST_CIRCUMFERENCE = 1e-9  # m, for a single microphone at the centre


class Band(Protocol):
    """A cost over the band that is fitted to the spectra."""

    def weights(self) -> list[Weights]: ...

    def learn(self, spectra: Spectra, frequencies: Array) -> bool: ...


class LearnedBand:
    """The cost A(f) in this module's header.

    `bins` are the first of the design `frequencies`, for signals that have been through the `correction` C.
    """

    def __init__(
        self,
        bins: Sequence[Knowledge],
        fields_at: Callable[..., LearnedFields],
        penalties: Sequence[Penalties],
        correction: Array,
    ) -> None:
        self._penalties = penalties
        self._correction = correction
        self._frequencies = np.array([each.frequency for each in bins])
        nodes, self._hats = hat_functions(bins)
        paths = np.array([each.secondary_path for each in bins])

        def fitted(node: int) -> tuple[LearnedFields, Weights]:
            fields = fields_at(bins[nodes[node]], nearby=paths[self._hats[node] > 0])
            return fields, fields.nearby_weights()

        # A fit grows with frequency, and the last node serves only half as many bins.
        largest = max(len(nodes) - 2, 0)
        with phase("kernels"), one_core():
            largest_fit = fitted(largest)
        remedy = "use fewer microphones, or a lower max_frequency"
        refuse_past_memory(len(nodes) * array_bytes(largest_fit), "the learned kernels", remedy)
        fitting = thread_map(lambda node: largest_fit if node == largest else fitted(node), range(len(nodes)))
        fits = list(counted(fitting, len(nodes), "kernels"))
        self._fields = [fields for fields, _ in fits]
        self._weights = [weights for _, weights in fits]
        self._priors = tuple(self._weights)
        self._fitted_components: list[Array | None] = [None] * len(nodes)

    def __deepcopy__(self, memo: object) -> Self:
        """Trials share all but the two lists that `learn` changes."""
        forked = copy.copy(self)
        forked._weights = list(self._weights)
        forked._fitted_components = list(self._fitted_components)
        return forked

    def weights(self) -> list[Weights]:
        """A(f) in each bin, with the penalties, for the microphones' signals before the correction."""
        cross, secondary = interpolated_weights(self._hats, self._weights)
        cross = cross @ self._correction
        by_bin = zip(self._penalties, cross, secondary, strict=True)
        return [penalties.added_to(Weights(*matrices)) for penalties, *matrices in by_bin]

    def learn(self, spectra: Spectra, frequencies: Array) -> bool:
        """Fit the primary noise's kernel where it is strong enough and has changed. Returns whether any was fitted."""
        components = self._principal_components(spectra, frequencies)
        energies = np.array([np.linalg.norm(each) ** 2 for each in components])
        strong_nodes = np.flatnonzero(energies > TUNING.least_energy * energies.max()).tolist()
        due = [node for node in strong_nodes if self._has_changed(node, components[node])]
        fits = thread_map(lambda node: self._fields[node].nearby_weights(components[node]), due)

        mixing_weight = min(1, TUNING.prior_microphones / len(self._correction))
        for node, fitted in zip(due, counted(fits, len(due), "kernels"), strict=True):
            prior = self._priors[node]
            self._weights[node] = Weights(
                cross=(1 - mixing_weight) * fitted.cross + mixing_weight * prior.cross,
                secondary=(1 - mixing_weight) * fitted.secondary + mixing_weight * prior.secondary,
            )
            self._fitted_components[node] = components[node]
        return bool(due)

    def _principal_components(self, spectra: Spectra, frequencies: Array) -> list[Array]:
        """D_k for each node, (M, component)."""
        powers, modes = reference_modes(spectra)
        whitening = modes / np.sqrt(powers)[:, None]
        disturbances = self._correction @ spectra.cross @ whitening  # D(f)
        components = []
        for hat in self._hats:
            heights = np.interp(frequencies, self._frequencies, hat, right=0)
            is_near = heights > 0
            weighted = disturbances[is_near] * heights[is_near, None, None] ** 2
            # The zeros stand in where no bin is near.
            columns = np.hstack([np.zeros_like(disturbances[0]), *weighted])
            vectors, singular_values, _ = np.linalg.svd(columns, full_matrices=False)
            components.append((vectors * singular_values)[:, : TUNING.most_components])
        return components

    def _has_changed(self, node: int, components: Array) -> bool:
        last = self._fitted_components[node]
        return last is None or _similarity(last, components) < TUNING.least_similarity


class LearnedLeastSquaresFilter(LeastSquaresFilter):
    """The least-squares algorithm, with a cost that is fitted again to its spectra at growing intervals."""

    def __init__(self, knowledge: BroadbandKnowledge, band: Band, *, step_size: float, epsilon: float) -> None:
        super().__init__(knowledge, band.weights(), step_size=step_size, epsilon=epsilon)
        self._band = band
        self._time = 0.0  # s
        self._next_fit = TUNING.first_fit

    def adapt(self, references: Array, drives: Array, errors: Array) -> None:
        self._time += len(errors) / self.knowledge.sample_rate
        super().adapt(references, drives, errors)

    def _update_filter(self, spectra: Spectra, tolerance: float) -> None:
        if self._time >= self._next_fit:
            self._next_fit = self._time + min(TUNING.interval_growth * self._time, TUNING.longest_interval)
            self.learn(spectra)
        super()._update_filter(spectra, tolerance)

    def learn(self, spectra: Spectra) -> None:
        """Fit the cost to these spectra."""
        if self._band.learn(spectra, self._grid.frequencies):
            self._problem = WienerProblem(self._grid.weights(self._band.weights()), self.knowledge.taps)

    def weights(self) -> list[Weights]:
        """The cost as it was last fitted, at the design frequencies."""
        return self._band.weights()


def hat_functions(bins: Sequence[Knowledge]) -> tuple[Array, Array]:
    """The indices of the bins at which kernels are fitted, and h_k(f) as (node, bin)."""
    first = bins[0]
    radius = np.linalg.norm(first.microphones - first.region.center, axis=1).mean()
    spacing = TUNING.phase_spacing * first.speed_of_sound / (2 * np.pi * radius + _LEAST_CIRCUMFERENCE)
    count = int(bins[-1].frequency / min(spacing, TUNING.widest_spacing)) + 2
    # The first bin is at 0 Hz, where no kernel can be fitted.
    nodes = np.unique(np.linspace(1, len(bins) - 1, count).round().astype(int))
    return nodes, np.array([np.interp(range(len(bins)), nodes, unit) for unit in np.eye(len(nodes))])


def interpolated_weights(hats: Array, of_nodes: Sequence[Weights]) -> Weights:
    """Σ_k h_k(f) A_k(f), where each node's weights are those of the bins at which its hat is not 0."""
    cross, secondary = (np.zeros((hats.shape[1], *each.shape[1:]), complex) for each in of_nodes[0])
    for hat, weights in zip(hats, of_nodes, strict=True):
        is_near = hat > 0
        cross[is_near] += hat[is_near, None, None] * weights.cross
        secondary[is_near] += hat[is_near, None, None] * weights.secondary
    return Weights(cross, secondary)


def reference_modes(spectra: Spectra) -> tuple[Array, Array]:
    """Σ, with its floors, and U."""
    powers, modes = np.linalg.eigh(spectra.references)
    floors = _FLOOR_IN_BIN * powers[:, -1:] + _FLOOR_IN_BAND * powers.max() + TINY
    return np.maximum(powers, floors), modes


def _similarity(first: Array, second: Array) -> float:
    """The cosine between the covariances A Aᴴ and B Bᴴ, which is ‖AᴴB‖² / (‖AᴴA‖ ‖BᴴB‖) in Frobenius norms."""
    norms = np.linalg.norm(first.conj().T @ first) * np.linalg.norm(second.conj().T @ second)
    return float(np.linalg.norm(first.conj().T @ second) ** 2 / norms)
