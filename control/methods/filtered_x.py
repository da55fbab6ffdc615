"""The broadband baselines of the textbooks."""

from dataclasses import KW_ONLY
from typing import ClassVar

import numpy as np

from ...scene.base import checks
from ...scene.base.hooks import keeps_contract
from ...scene.base.values import immutable
from ..broadband.broadband_filter import BroadbandFilter
from ..broadband.filtered_x import FxLMSFilter, FxRLSFilter
from ..controller import Controller
from ..interpolation.weights import ScaledEpsilon
from ..knowledge.broadband import BroadbandKnowledge
from ..knowledge.tonal import Knowledge
from ..tonal.adaptive_filter import AdaptiveFilter

MAX_RLS_WEIGHTS = 4096  # P then takes 128 MiB, and all of it is updated at every sample


@immutable
class FilteredXControl(Controller):
    """Base of the baselines, which minimise the power at the microphones in broadband runs only."""

    is_tonal: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in self.cost_settings:
            if getattr(self, name):
                raise ValueError(
                    f"{type(self).__name__} has no {name} in its cost; remove it, or use MultipointControl"
                )

    @keeps_contract
    def prepare(self, knowledge: Knowledge) -> AdaptiveFilter:
        raise ValueError(f"{type(self).__name__} runs in evaluate_broadband; at one frequency, use MultipointControl")


@immutable
class FxLMSControl(FilteredXControl):
    """Multichannel filtered-x LMS (FxLMS), with leakage and normalisation.

    The vector w holds all L·R·taps coefficients of the control filters. The filtered-reference matrix X,
    (M, L·R·taps), holds the newest samples of each reference, filtered through each path of Ĝ. So for slow adaptation
    and an exact Ĝ, the M error signals are e = d + X w. At every sample::

        w ← (1 - leakage) w - μ Xᵀe / (ε + ‖X‖²)

    Here ‖X‖² is the sum of the squares of all entries. Under the run's `weighting`, e and Ĝ both pass through a short
    minimum-phase filter with that gain.

    Parameters
    ----------
    step_size
        μ. The best depends on the rig and the noise, and may be above 2.
    leakage
        The share of the filter that is forgotten at each sample.
    normalized
        Without it, there is no division.
    epsilon, power_limit, path_modelling, tracking
        See `Controller`.
    effort_penalty, radiation_penalty
        Refused, since its cost has neither term. `leakage` holds the control effort down.

    References
    ----------
    S. J. Elliott, I. M. Stothers and P. A. Nelson, "A multiple error LMS algorithm and its application to the active
    control of sound and vibration", IEEE Trans. Acoust., Speech, Signal Process. 35(10), 1423-1434, 1987.

    S. M. Kuo and D. R. Morgan, "Active noise control: a tutorial review", Proc. IEEE 87(6), 943-973, 1999.
    """

    largest_step_size: ClassVar[float | None] = None

    _: KW_ONLY
    step_size: float = 0.1
    leakage: float = 0.0
    normalized: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(leakage=checks.number("leakage", self.leakage, at_least=0, below=1))
        checks.instance("normalized", self.normalized, bool, "True or False")

    @keeps_contract
    def prepare_broadband(self, knowledge: BroadbandKnowledge) -> BroadbandFilter:
        epsilon = self.epsilon
        if isinstance(epsilon, ScaledEpsilon):
            expected_energy = knowledge.taps * _filtered_power(knowledge)  # the mean ‖X‖²
            epsilon *= min(1, expected_energy)
        return FxLMSFilter(
            knowledge, step_size=self.step_size, leakage=self.leakage, epsilon=epsilon if self.normalized else None
        )


@immutable
class FxRLSControl(FilteredXControl):
    """Multichannel filtered-x recursive least squares (FxRLS), for up to 4096 filter coefficients.

    With w, X and e as in `FxLMSControl`, at every sample::

        K = P Xᵀ (λI + X P Xᵀ)⁻¹
        w ← w - K e
        P ← (P - K X P) / λ

    P, (L·R·taps, L·R·taps), is the inverse of the filtered references' exponentially weighted correlation matrix.

    Parameters
    ----------
    forgetting
        The forgetting factor λ. Below 1, P grows without bound at frequencies that the references lack, and the
        algorithm may diverge.
    regularization
        P starts as I/δ, where δ is this many samples of the filtered references, summed over the paths.
    modified
        Adapt on the error that the present filter would have made, e - Ĝ∗y + Xw, rather than on e itself.
        Without that, the paths' delay makes the first steps overshoot, unless δ is large.
    power_limit, path_modelling, tracking
        See `Controller`.
    step_size, epsilon, effort_penalty, radiation_penalty
        Refused, since the algorithm has no step size, and its cost has neither penalty.

    References
    ----------
    M. Bouchard and S. Quednau, "Multichannel recursive-least-squares algorithms and fast-transversal-filter algorithms
    for active noise control and sound reproduction systems", IEEE Trans. Speech Audio Process. 8(5), 2000.
    """

    _: KW_ONLY
    forgetting: float = 1.0
    regularization: float = 0.1
    modified: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(
            forgetting=checks.number("forgetting", self.forgetting, above=0, at_most=1),
            regularization=checks.number("regularization", self.regularization, above=0),
        )
        checks.instance("modified", self.modified, bool, "True or False")
        if self.step_size != type(self).step_size or not isinstance(self.epsilon, ScaledEpsilon):
            raise ValueError("FxRLSControl has no step_size or epsilon; set forgetting and regularization instead")

    @keeps_contract
    def prepare_broadband(self, knowledge: BroadbandKnowledge) -> BroadbandFilter:
        count = len(knowledge.loudspeakers) * knowledge.reference_count * knowledge.taps
        if count > MAX_RLS_WEIGHTS:
            raise ValueError(
                f"FxRLSControl would have {count:,} weights, and its work at each sample grows as their square; "
                f"lower taps until loudspeakers × references × taps is at most {MAX_RLS_WEIGHTS:,}"
            )
        ridge = self.regularization * _filtered_power(knowledge)
        return FxRLSFilter(knowledge, forgetting=self.forgetting, ridge=ridge, is_modified=self.modified)


def _filtered_power(knowledge: BroadbandKnowledge) -> float:
    """The power of all filtered references together, if the references were white."""
    return float(knowledge.reference_power * np.sum(knowledge.secondary_path**2)) or 1.0
