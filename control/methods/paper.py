"""The three methods that the paper (arXiv:2202.04807) compares. They differ only in their cost matrices.

There are M error microphones, L loudspeakers, and P quadrature points that stand in for integrals over the region.
"""

from dataclasses import KW_ONLY

import numpy as np

from ...scene import Gauss, Region
from ...scene.base import checks
from ...scene.base.checks import Array
from ...scene.base.values import immutable
from ...scene.regions.quadrature import Integration
from ..controller import Controller
from ..interpolation.kernels import MAX_BETA, Kernel
from ..interpolation.ridge_regression import interpolated_field
from ..interpolation.scaled_kernel import refuse_oversized_kernels
from ..interpolation.weights import Weights
from ..knowledge.tonal import Knowledge
from .calibrating import CalibratingControl

_GAUSS = Gauss()


@immutable
class MultipointControl(Controller):
    """Multipoint pressure control (MPC), which minimises the power at the error microphones.

    With the secondary-path estimate Ĝ, (M, L)::

        J = ‖e‖²,    A_yd = Ĝᴴ,    A_yy = Ĝᴴ Ĝ

    Parameters
    ----------
    step_size, epsilon, effort_penalty, radiation_penalty, power_limit, path_modelling, tracking
        See `Controller`.

    References
    ----------
    K. Arikawa, S. Koyama and H. Saruwatari, "Spatial active noise control based on individual kernel interpolation of
    primary and secondary sound fields", arXiv:2202.04807, 2022, section 4.
    """

    def weights(self, knowledge: Knowledge) -> Weights:
        path = knowledge.secondary_path
        return Weights(path.conj().T, path.conj().T @ path)


@immutable
class RegionalControl(CalibratingControl):
    """Base of the methods that fit a field to the microphones and integrate its energy over the region."""

    _: KW_ONLY
    regularization: float = 1e-3
    integration: Integration = _GAUSS

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(regularization=checks.number("regularization", self.regularization, above=0))
        checks.instance("integration", self.integration, Integration, "Gauss() or MonteCarlo(samples)")

    def check_size(self, region: Region, microphones: int, wavenumber: float) -> None:
        refuse_oversized_kernels(microphones, len(self.integration.rule(region, wavenumber)[0]), kernels=1)


@immutable
class KernelControl(RegionalControl):
    """Base of the methods that interpolate with a `kernel`."""

    _: KW_ONLY
    beta: float = 0.0
    kernel: Kernel | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(beta=checks.number("beta", self.beta, at_least=0, at_most=MAX_BETA))
        checks.instance("kernel", self.kernel, Kernel | None, "a Kernel(), or an instance of a subclass")
        if self._is_aimed and self.beta not in (type(self).beta, self._family.beta):
            raise ValueError(f"beta is {self.beta:g}, but kernel has directions and a beta of its own; give only one")

    @property
    def _family(self) -> Kernel:
        return self.kernel or Kernel()

    @property
    def _is_aimed(self) -> bool:
        """Whether the user's kernel has directions of its own."""
        return self._family.directions is not None

    def _interpolate(self, knowledge: Knowledge, kernel: Kernel, pressures: Array, points: Array) -> Array:
        return interpolated_field(
            kernel, knowledge.microphones, pressures, points, knowledge.wavenumber, self.regularization
        )

    def _primary_interpolator(self, knowledge: Knowledge, points: Array) -> Array:
        """z(r)ᵀ for the kernel that points towards the primary sources, as (point, microphone)."""
        kernel = self._family if self._is_aimed else self._family.towards(knowledge.noise_directions, self.beta)
        return self._interpolate(knowledge, kernel, np.eye(len(knowledge.microphones)), points)


@immutable
class TotalKernelControl(KernelControl):
    """Total kernel interpolation, which estimates the sum of the primary and secondary fields with one kernel.

    Kernel ridge regression (see `interpolate`) gives the interpolation filter z(r), (M,). The cost is the energy of the
    estimated field û in the region::

        û(r) = z(r)ᵀ e,    z(r)ᵀ = κ(r)ᵀ (K + λI)⁻¹
        J = ∫ |û|² dr = eᴴ A e,    A = ∫ z* zᵀ dr
        A_yd = Ĝᴴ A,    A_yy = Ĝᴴ A Ĝ

    Parameters
    ----------
    beta
        Weights the kernel towards the primary sources; 0 is the uniform kernel.
    regularization
        λ.
    kernel
        Replaces the paper's `Kernel`. One with `directions` of its own is used as it is.
    integration
        The quadrature rule over the region: `Gauss()` or `MonteCarlo(samples)`.
    calibration
        A `SelfCalibration`, which corrects the microphones' errors first.
    step_size, epsilon, effort_penalty, radiation_penalty, power_limit, path_modelling, tracking
        See `Controller`.

    References
    ----------
    H. Ito, S. Koyama, N. Ueno and H. Saruwatari, "Feedforward spatial active noise control based on kernel
    interpolation of sound field", Proc. IEEE ICASSP, 511-515, 2019.

    K. Arikawa, S. Koyama and H. Saruwatari, "Spatial active noise control based on individual kernel interpolation of
    primary and secondary sound fields", arXiv:2202.04807, 2022, sections 2.2 and 3.1.
    """

    def weights(self, knowledge: Knowledge) -> Weights:
        points, volumes = self.integration.rule(knowledge.region, knowledge.wavenumber)
        interpolator = self._primary_interpolator(knowledge, points)
        return Weights.from_fields(interpolator, interpolator @ knowledge.secondary_path, volumes)


@immutable
class IndividualKernelControl(KernelControl):
    """Individual kernel interpolation, with one kernel for the primary field and one for each loudspeaker's field.

    Each interpolation filter z(r), (M,), is that of `interpolate`. The kernel of z_d points towards the primary
    sources, and that of z_l towards loudspeaker l, whose column of Ĝ is Ĝ_l. The cost is the energy of the estimated
    field û in the region::

        û(r) = z_d(r)ᵀ (e - Ĝ y) + ζ(r)ᵀ y,    ζ_l(r) = z_l(r)ᵀ Ĝ_l
        J = ∫ |û|² dr
        A_yd = ∫ ζ* z_dᵀ dr,    A_yy = ∫ ζ* ζᵀ dr

    Parameters
    ----------
    beta
        How sharply each kernel points towards its source.
    loudspeaker_beta
        Replaces it for the loudspeakers.
    regularization
        λ.
    kernel
        Replaces the paper's `Kernel`. One with `directions` of its own is used as it is for the primary field, and
        turned towards each loudspeaker.
    integration
        The quadrature rule over the region: `Gauss()` or `MonteCarlo(samples)`.
    calibration
        A `SelfCalibration`, which corrects the microphones' errors first.
    step_size, epsilon, effort_penalty, radiation_penalty, power_limit, path_modelling, tracking
        See `Controller`.

    References
    ----------
    K. Arikawa, S. Koyama and H. Saruwatari, "Spatial active noise control based on individual kernel interpolation of
    primary and secondary sound fields", arXiv:2202.04807, 2022, sections 3.2 and 3.3.
    """

    _: KW_ONLY
    beta: float = 10.0
    loudspeaker_beta: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.loudspeaker_beta is not None:
            beta = checks.number("loudspeaker_beta", self.loudspeaker_beta, at_least=0, at_most=MAX_BETA)
            self._store(loudspeaker_beta=beta)

    def weights(self, knowledge: Knowledge) -> Weights:
        points, volumes = self.integration.rule(knowledge.region, knowledge.wavenumber)
        if self.loudspeaker_beta is not None:
            beta = self.loudspeaker_beta
        elif self._is_aimed:
            beta = self._family.beta
        else:
            beta = self.beta
        fields = [
            self._interpolate(knowledge, self._family.towards(direction, beta), path, points)
            for direction, path in zip(knowledge.loudspeaker_directions, knowledge.secondary_path.T, strict=True)
        ]
        interpolator = self._primary_interpolator(knowledge, points)
        return Weights.from_fields(interpolator, np.column_stack(fields), volumes)
