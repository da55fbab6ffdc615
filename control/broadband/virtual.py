"""The field estimate of `virtual_fields` over a band.

As in `learned.py`, the weights of its kernels are fitted at a few nodes, and the cost is Σ_k h_k(f) A_k(f). But an
identified field changes far faster with frequency than a kernel does. So each node is fitted to the disturbance at each
of its frequencies,

    D(f) = P̂(f) S_xx(f)^½,    P̂ = S_dx S_xx⁻¹

and each of those counts with h_k(f) times its power.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
from scipy.interpolate import make_interp_spline

from ...scene.base.checks import TINY, Array
from ...scene.base.memory import array_bytes, refuse_past_memory
from ...scene.base.progress import counted, phase
from ...scene.base.threads import one_core, thread_map
from ..interpolation.learned_fields import TUNING as FIELD_TUNING
from ..interpolation.virtual_fields import VirtualFields
from ..interpolation.weights import Penalties, Weights
from ..knowledge.tonal import Knowledge
from .disturbance_spectra import Spectra
from .learned import TUNING, hat_functions, interpolated_weights, reference_modes


class VirtualBand:
    """`bins` are the first of the design frequencies."""

    def __init__(
        self,
        bins: Sequence[Knowledge],
        fields_of: Callable[[Sequence[Knowledge]], VirtualFields],
        penalties: Sequence[Penalties],
    ) -> None:
        self._penalties = penalties
        self._frequencies = np.array([each.frequency for each in bins])
        _, self._hats = hat_functions(bins)

        def fitted(hat: Array) -> VirtualFields:
            return fields_of([bins[index] for index in np.flatnonzero(hat).tolist()])

        with phase("kernels"), one_core():
            first = fitted(self._hats[0])
        # The first node has half as many bins as the others.
        remedy = "use fewer microphones or virtual microphones, or a lower max_frequency"
        refuse_past_memory(2 * len(self._hats) * array_bytes(first), "the virtual microphones' kernels", remedy)
        self._fields = [first, *counted(thread_map(fitted, self._hats[1:]), len(self._hats) - 1, "kernels")]
        self._weights = [each.weights(each.observation()) for each in self._fields]

    def __deepcopy__(self, memo: object) -> Self:
        """Trials share all but the list that `learn` changes."""
        forked = copy.copy(self)
        forked._weights = list(self._weights)
        return forked

    def weights(self) -> list[Weights]:
        """A(f) in each bin, with the penalties."""
        by_bin = zip(self._penalties, *interpolated_weights(self._hats, self._weights), strict=True)
        return [penalties.added_to(Weights(*matrices)) for penalties, *matrices in by_bin]

    def learn(self, spectra: Spectra, frequencies: Array) -> bool:
        """Fit the nodes at which the disturbance is strong enough. Returns whether there were any."""
        disturbances = self._disturbances(spectra, frequencies)
        shares = self._hats * np.sum(np.abs(disturbances) ** 2, axis=(1, 2))
        energies = shares.sum(axis=1)
        due = np.flatnonzero(energies > TUNING.least_energy * energies.max()).tolist()

        def fitted(node: int) -> Weights:
            fields = self._fields[node]
            is_near = self._hats[node] > 0
            own_shares = shares[node, is_near] / (energies[node] + TINY)
            observation = fields.observation(disturbances[is_near], noise=FIELD_TUNING.nearby_noise, shares=own_shares)
            return fields.weights(observation)

        for node, weights in zip(due, counted(thread_map(fitted, due), len(due), "kernels"), strict=True):
            self._weights[node] = weights
        return bool(due)

    def _disturbances(self, spectra: Spectra, frequencies: Array) -> Array:
        """D at the design frequencies, (frequency, M, R). P̂ is smooth, so it is what is interpolated."""
        powers, modes = reference_modes(spectra)
        paths = spectra.cross @ (modes / powers[:, None]) @ modes.conj().swapaxes(1, 2)
        roots = modes * np.sqrt(powers)[:, None]
        nearest = np.round(self._frequencies / frequencies[1]).astype(int)
        return make_interp_spline(frequencies, paths, k=1)(self._frequencies) @ roots[nearest]
