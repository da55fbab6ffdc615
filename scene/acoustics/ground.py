"""Sound above flat ground, which reacts locally.

With s = jk, a source gives its direct sound and that of its image, at the distances R₁ and R₂ [1]:

    H = exp(-sR₁)/(4πR₁) + Q exp(-sR₂)/(4πR₂)

Q is the spherical-wave reflection coefficient R + (1 - R) F, in which R is that of a plane wave, and F the boundary
loss factor. For the ground's admittance β, relative to that of air, and the angle θ of the reflected ray to the normal,

    R = (cos θ - β)/(cos θ + β)        F = 1 - √π u erfcx(u)        u = √(sR₂/2) (cos θ + β)

The impedance 1/β is that of a porous half-space with the flow resistivity σ in Pa s/m², by Miki's model [2]. Unlike
Delany and Bazley's, it is causal and passive at all frequencies:

    1/β = 1 + (5.50 - 8.43j) (1000 f/σ)^-0.632

References
----------
[1] C. F. Chien and W. W. Soroka, "Sound propagation along an impedance plane", J. Sound Vib. 43(1), 9-20, 1975.
[2] Y. Miki, "Acoustical properties of porous materials: modifications of Delany-Bazley models", J. Acoust. Soc. Jpn.
    (E) 11(1), 19-24, 1990.
"""

import math
from dataclasses import KW_ONLY

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import erfcx

from ..base import checks
from ..base.checks import Array, point_text
from ..base.geometry import rectangle_corners, surrounding_box
from ..base.hooks import keeps_contract
from ..base.values import immutable
from .free_field import FreeField
from .plane_walls import BetweenPlanes
from .sampling import Spectra

_MIRROR = np.array([1.0, 1.0, -1.0])
_LEAST_RESISTIVITY = 1000.0  # Pa s/m²; below that of fresh snow, and about where ground stops reacting locally
_TAIL = 0.15  # s after the reflection. Soft ground's response falls only as a power of time, and is -70 dB by then.
_GRAZING = 1e-6  # the cos θ of a wave that runs along the ground


@immutable
class Ground(BetweenPlanes):
    """Open air above the plane z = 0, without wind or absorption in the air.

    Plane waves and diffuse noise come from above, and their level is that of the incident sound alone.

    Parameters
    ----------
    flow_resistivity
        In Pa s/m²: about 30,000 for snow or a forest floor, 200,000 for grass and 2,000,000 for packed earth. By
        default the ground is rigid, like concrete or water.
    speed_of_sound, temperature
        In m/s, or set by the air's temperature in °C.

    References
    ----------
    K. Attenborough, K. M. Li and K. Horoshenkov, Predicting Outdoor Sound, Taylor & Francis, 2007.

    Examples
    --------
    >>> pressure = Ground().transfer([(0, 0, 0)], [(1, 0, 0)], [100]).item()
    >>> round(abs(pressure) * 4 * 3.14159, 3)
    2.0
    """

    _: KW_ONLY
    flow_resistivity: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.flow_resistivity is not None:
            resistivity = checks.number("flow_resistivity", self.flow_resistivity, above=0)
            if resistivity < _LEAST_RESISTIVITY:
                raise ValueError(
                    f"flow_resistivity is {resistivity:g}, less than that of any ground; give it in Pa s/m², "
                    "not kPa s/m², as in 200_000 for grass"
                )
            self._store(flow_resistivity=resistivity)

    @property
    def _corners(self) -> tuple[Array, Array]:
        return np.array([-np.inf, -np.inf, 0]), np.full(3, np.inf)

    def _outside_text(self) -> str:
        return "below the ground, which is the plane z = 0; raise it, and give the region a centre above the ground"

    def _admittances(self, frequencies: Array) -> Array:
        """β, as (frequency, 1, 1)."""
        if self.flow_resistivity is None:
            return np.zeros((len(frequencies), 1, 1))
        impedances = 1 + (5.50 - 8.43j) * (1000 * frequencies / self.flow_resistivity) ** -0.632
        return 1 / impedances[:, None, None]

    @keeps_contract
    def transfer_array(self, sources: Array, receivers: Array, frequencies: Array) -> Array:
        air = FreeField(speed_of_sound=self.speed_of_sound)
        return air.transfer_array(sources, receivers, frequencies) + self._reflected(sources, receivers, frequencies)

    def _reflected(self, sources: Array, receivers: Array, frequencies: Array) -> Array:
        distances = cdist(receivers, sources * _MIRROR)
        phases = (2j * np.pi * frequencies / self.speed_of_sound)[:, None, None] * distances  # sR₂
        image = np.exp(-phases) / (4 * np.pi * distances)
        if self.flow_resistivity is None:
            return image
        admittances = self._admittances(frequencies)
        cosines = np.add.outer(receivers[:, 2], sources[:, 2]) / distances
        roots = np.sqrt(phases / 2)
        # This is R + (1 - R) F, with cos θ + β cancelled.
        return image * (1 - 2 * admittances * math.sqrt(math.pi) * roots * erfcx(roots * (cosines + admittances)))

    def response_length(self, sources: Array, receivers: Array, sample_rate: float) -> int:
        air = FreeField(speed_of_sound=self.speed_of_sound)
        return air.response_length(sources * _MIRROR, receivers, sample_rate) + math.ceil(self._tail * sample_rate)

    @property
    def _tail(self) -> float:
        return 0.0 if self.flow_resistivity is None else _TAIL

    @keeps_contract
    def response_array(self, sources: Array, receivers: Array, sample_rate: float, taps: int) -> Array:
        air = FreeField(speed_of_sound=self.speed_of_sound)
        responses = air.response_array(sources, receivers, sample_rate, taps)
        if self.flow_resistivity is None:
            return responses + air.response_array(sources * _MIRROR, receivers, sample_rate, taps)
        length = self.response_length(sources, receivers, sample_rate)
        spectra = Spectra(length, sample_rate)
        for index, source in enumerate(sources):
            reflected = self._reflected(source[None], receivers, spectra.frequencies)[..., 0]
            responses[:, index, :length] += spectra.responses(reflected, min(length, taps))
        return responses

    @property
    def carries_plane_waves(self) -> bool:
        return True

    @property
    def open_side(self) -> Array:
        return np.array([0.0, 0.0, 1.0])

    def check_directions(self, directions: Array, label: str) -> None:
        lowest = directions[directions[:, 2].argmin()]
        if lowest[2] < -_GRAZING:
            raise ValueError(f"{label} arrives from {point_text(lowest)}, below the ground; give a z of 0 or more")
        if lowest[2] < _GRAZING and self.flow_resistivity is not None:
            raise ValueError(
                f"{label} runs along soft ground, where its reflection cancels it everywhere; "
                "let it arrive from above, or use a distant NoiseSource"
            )

    def plane_wave_array(self, directions: Array, receivers: Array, frequencies: Array) -> Array:
        incident = super().plane_wave_array(directions, receivers, frequencies)
        reflected = super().plane_wave_array(directions * _MIRROR, receivers, frequencies)
        if self.flow_resistivity is None:
            return incident + reflected
        admittances = self._admittances(frequencies)
        cosines = directions[:, 2]
        return incident + reflected * (cosines - admittances) / (cosines + admittances)

    def plane_wave_tail(self, receivers: Array) -> float:
        return 2 * float(receivers[:, 2].max()) / self.speed_of_sound + self._tail

    @property
    def path_count(self) -> float:
        return 2

    def outlines_around(self, points: Array) -> list[Array]:
        low, high = surrounding_box(points)
        return [rectangle_corners(low, high, axis=2, at=0.0)]
