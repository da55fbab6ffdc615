"""How good a sweep measurement is, in numbers and in words."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from ...base.checks import Array

if TYPE_CHECKING:
    import xarray as xr

_LOW_SNR = 20  # dB; a path that is wrong by a tenth limits a fixed filter to about 20 dB of reduction
_HIGH_DISTORTION = -20  # dB, or 10 %; a loudspeaker then also compresses the fundamental
_MOST_NAMED = 6  # paths or channels in one finding

_LEAST_CLIPPED = 4  # samples of each repeat at the very same extreme
_AT_EXTREME = 1e-6  # of the extreme
_NEAR_EXTREME = 0.01
_NEAR_STEPS = 3.5
_PILE = 1.5  # times as many samples at the extreme as near it; an MLS has as many at its other value


def clipped_samples(samples: Array, repeats: int) -> int:
    """Samples that pile up at an extreme, at whatever level: more of them than lie in the 1 % below it."""
    count = 0
    for signed in (samples, -samples):
        extreme = signed.max()
        is_at = signed >= extreme * (1 - _AT_EXTREME)
        if extreme <= 0 or is_at.all():
            continue
        below = signed[~is_at]
        # In a quiet recording, a few steps of the converter span more than 1 %.
        near = np.sum(below >= extreme - max(_NEAR_EXTREME * extreme, _NEAR_STEPS * (extreme - below.max())))
        if is_at.sum() >= max(_LEAST_CLIPPED * repeats, _PILE * near):
            count += int(is_at.sum())
    return count


@dataclass
class Quality:
    """It is filled in source by source. `findings` maps each text to whether it calls for a warning."""

    receivers: int
    sources: int
    band: tuple[float, float] = (0.0, np.inf)
    findings: dict[str, bool] = field(default_factory=dict)

    def __post_init__(self) -> None:
        paths = self.receivers, self.sources
        self.snr = np.full(paths, np.nan)
        self.distortion = np.full(paths, np.nan)
        self.clipped = np.zeros(paths, int)
        self.dead = np.zeros(paths, bool)
        self.repeats = np.zeros(self.sources, int)
        self.drift = np.full(self.sources, np.nan)
        self.latency = np.full(self.sources, np.nan)
        self.timing = [""] * self.sources

    def note(self, finding: str) -> None:
        self.findings[finding] = False

    def warn(self, finding: str) -> None:
        self.findings[finding] = True

    @property
    def warnings(self) -> list[str]:
        return [finding for finding, is_serious in self.findings.items() if is_serious]

    def conclude(self) -> None:
        """Put into words what the numbers show."""
        if self.dead.any():
            self.warn(
                f"dead channels: there is no trace of the excitation {paths_text(self.dead)}, so those paths are zero; "
                "check the cables, the gains and the phantom power, or leave them out of the scene"
            )
        if self.clipped.any():
            self.warn(
                f"clipping: {self.clipped.sum():,} samples are clipped {paths_text(self.clipped > 0)}, which makes "
                "those paths too weak; lower the level or the input gain, and measure again"
            )
        if (self.snr < _LOW_SNR).any():
            self.warn(
                f"noise: the SNR is as low as {np.nanmin(self.snr):.0f} dB {paths_text(self.snr < _LOW_SNR)}; "
                "play louder, longer or more repeats, or sweep only the band that the loudspeakers can play"
            )
        is_distorted = (self.distortion > _HIGH_DISTORTION) & (self.clipped == 0) & (self.snr >= _LOW_SNR)
        if is_distorted.any():
            self.warn(
                f"distortion: the harmonics reach {100 * 10 ** (self.distortion[is_distorted].max() / 20):.0f} % "
                f"{paths_text(is_distorted)}; they are left out, but the paths hold only at this level; play softer"
            )
        if np.nan_to_num(self.drift).any():
            largest = self.drift[np.nanargmax(np.abs(self.drift))]
            self.note(f"clock drift: the recorder's clock differs from the player's by {largest:+.3g} ppm; corrected")
        if np.isnan(self.drift).any():
            self.note("whether player and recorder share a clock could not be told; repeats in the excitation show it")

    def dataset(self) -> "xr.Dataset":
        import xarray as xr

        paths = "receiver", "source"
        variables = {
            "snr": (paths, self.snr.round(1), {"units": "dB"}),
            "distortion": (paths, self.distortion.round(1), {"units": "dB"}),
            "clipped": (paths, self.clipped.copy(), {"units": "samples"}),
            "dead": (paths, self.dead.copy()),
            "repeats": ("source", self.repeats.copy()),
            "drift": ("source", self.drift.round(2), {"units": "ppm"}),
            "latency": ("source", self.latency.copy(), {"units": "s"}),
            "timing": ("source", self.timing),
        }
        labels = {"receiver": np.arange(self.receivers), "source": np.arange(self.sources)}
        return xr.Dataset(
            variables, labels, {"band": [round(edge, 1) for edge in self.band], "findings": "\n".join(self.findings)}
        )


def paths_text(is_meant: Array) -> str:
    """Such as "at receiver 2" or "from source 0 to receiver 1", for a mask of (receiver, source)."""
    whole_rows = np.asarray(is_meant.all(axis=1))
    whole_columns = is_meant.all(axis=0) & ~whole_rows.all()
    parts = [f"at receiver {row}" for row in np.flatnonzero(whole_rows)]
    parts += [f"from source {column}" for column in np.flatnonzero(whole_columns)]
    single = np.argwhere(is_meant & ~whole_rows[:, None] & ~whole_columns)
    parts += [f"from source {column} to receiver {row}" for row, column in single]
    more = f" and in {len(parts) - _MOST_NAMED} more places" if len(parts) > _MOST_NAMED else ""
    return ", ".join(parts[:_MOST_NAMED]) + more
