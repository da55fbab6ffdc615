"""This project's extension of the paper: individual interpolation with kernels that are learned."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np

from ...scene import Gauss, Region
from ...scene.base import checks
from ...scene.base.annotations import Checked, Positions, default
from ...scene.base.checks import Array
from ...scene.base.hooks import is_overridden, keeps_contract
from ...scene.base.values import immutable
from ...scene.regions.quadrature import Integration
from ..broadband.broadband_filter import BroadbandFilter
from ..broadband.fir_weights import weighted_count
from ..broadband.learned import LearnedBand, LearnedLeastSquaresFilter
from ..broadband.virtual import VirtualBand
from ..controller import penalties
from ..interpolation.kernels import Kernel
from ..interpolation.learned_fields import LearnedFields
from ..interpolation.scaled_kernel import refuse_oversized_kernels
from ..interpolation.temporary_positions import temporary_positions
from ..interpolation.virtual_fields import VirtualFields
from ..interpolation.weights import Weights
from ..knowledge.broadband import BroadbandKnowledge
from ..knowledge.tonal import Knowledge
from ..tonal.adaptive_filter import AdaptiveFilter
from ..tonal.learned import LearnedFilter
from ..tonal.virtual import VirtualFilter
from .calibrating import CalibratingControl

_GAUSS = Gauss()


@immutable
class LearnedKernelControl(CalibratingControl):
    """Individual kernel interpolation with kernels that are fitted to the data; the recommended controller.

    Each loudspeaker's kernel is learned from the secondary-path estimate, and the primary field's from the error
    signals as they arrive. Each is a mixture of kernels, fitted by its marginal likelihood. The control filter
    minimises the expected energy in the region. The method is this project's own extension of
    `IndividualKernelControl`.

    Parameters
    ----------
    kernel
        The family that the mixtures are made of, at each sharpness and direction.
    integration
        The quadrature rule over the region: `Gauss()` or `MonteCarlo(samples)`.
    virtual_microphones
        The positions, (n, 3), of temporary microphones, which measure once and are then taken away. "auto" takes 12 of
        the scoring points of each zone. Give them where the error microphones cannot stand near the region.
    calibration
        A `SelfCalibration`, which corrects the microphones' errors first.
    step_size, epsilon, effort_penalty, radiation_penalty, power_limit, path_modelling, tracking
        See `Controller`. The first two matter only in broadband runs. In a room, start with `effort_penalty=1e-4`.

    Examples
    --------
    >>> from quietzone.analysis import evaluate
    >>> from quietzone.scenarios.examples.paper import scene
    >>> results = evaluate(scene, {"Learned": LearnedKernelControl()}, [400], record=[200])
    >>> print(f"{results.noise_reduction.item():.0f} dB, where the bound is {results.bound.item():.0f} dB")
    -20 dB, where the bound is -20 dB
    """

    predicts_reduction: ClassVar[bool] = True

    _: KW_ONLY
    integration: Integration = _GAUSS
    kernel: Kernel | None = None
    virtual_microphones: Checked[Positions | Literal["auto"] | None, Array | str | None] = default(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.instance("integration", self.integration, Integration, "Gauss() or MonteCarlo(samples)")
        checks.instance("kernel", self.kernel, Kernel | None, "a Kernel(), or an instance of a subclass")
        if self.kernel is not None and self.kernel.directions is not None:
            raise ValueError("kernel has directions, but this controller aims its kernels itself; leave them out")
        if isinstance(self.virtual_microphones, str):
            checks.one_of("virtual_microphones, if they are no positions,", self.virtual_microphones, ("auto",))
        elif self.virtual_microphones is not None:
            self._store(virtual_microphones=checks.positions("virtual_microphones", self.virtual_microphones))
        if self.virtual_microphones is not None and self.calibration is not None:
            raise ValueError(
                "calibration and virtual_microphones are both given, but the identification stage already takes in "
                "the microphones' errors; leave calibration out"
            )

    def _settings(self) -> dict[str, Any]:
        # Left out when unset, so that the controller has the JSON that it had in earlier releases.
        settings = super()._settings()
        return {name: each for name, each in settings.items() if name != "virtual_microphones" or each is not None}

    def temporary_microphones(self, region: Region) -> Array | None:
        given = self.virtual_microphones
        return temporary_positions(region) if isinstance(given, str) else given

    def _virtual_fields(self, bins: Sequence[Knowledge]) -> VirtualFields:
        return VirtualFields(bins, self.integration, self.kernel or Kernel())

    def check_size(self, region: Region, microphones: int, wavenumber: float) -> None:
        temporary = self.temporary_microphones(region)
        count = microphones if temporary is None else microphones + len(temporary)
        refuse_oversized_kernels(count, len(self.integration.rule(region, wavenumber)[0]), kernels=3)

    def weights(self, knowledge: Knowledge) -> Weights:
        if self.virtual_microphones is not None:
            fields = self._virtual_fields([knowledge])
            cross, secondary = fields.weights(fields.observation())
            return Weights(cross[0], secondary[0])
        return LearnedFields(knowledge, self.integration, self.kernel or Kernel()).weights()

    @keeps_contract
    def prepare(self, knowledge: Knowledge) -> AdaptiveFilter:
        if is_overridden(self, LearnedKernelControl, "weights"):
            raise ValueError(
                f"{type(self).__name__} has its own weights, but the learned algorithm finds its own at single "
                "frequencies; subclass Controller to descend them with NLMS"
            )
        if self.virtual_microphones is not None:
            return VirtualFilter(knowledge, self._virtual_fields([knowledge]), penalties(self, knowledge))
        corrected = knowledge
        correction = None
        if self.calibration is not None:
            found = self.calibration.estimate(knowledge)
            corrected = found.applied_to(knowledge)
            correction = found.correction
        fields = LearnedFields(corrected, self.integration, self.kernel or Kernel())
        return LearnedFilter(knowledge, fields, penalties(self, knowledge), correction)

    @keeps_contract
    def prepare_broadband(self, knowledge: BroadbandKnowledge) -> BroadbandFilter:
        if knowledge.damping is None or is_overridden(self, LearnedKernelControl, "weights"):
            return super().prepare_broadband(knowledge)
        bins = list(knowledge.by_frequency(max(weighted_count(knowledge), 2)))
        bin_penalties = [penalties(self, each) for each in bins]
        steps = {"step_size": self.step_size, "epsilon": self.epsilon}
        if self.virtual_microphones is not None:
            return LearnedLeastSquaresFilter(knowledge, VirtualBand(bins, self._virtual_fields, bin_penalties), **steps)
        correction = np.eye(len(knowledge.microphones))
        if self.calibration is not None:
            found = self.calibration.estimate(knowledge)
            bins = [found.applied_to(each) for each in bins]
            correction = found.correction
        fields_at = partial(LearnedFields, integration=self.integration, kernel=self.kernel or Kernel())
        band = LearnedBand(bins, fields_at, bin_penalties, correction)
        return LearnedLeastSquaresFilter(knowledge, band, **steps)
