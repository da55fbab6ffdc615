"""The scalar parameters of the embedded algorithm, which follow from a design and the user's settings."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from .design import NEGLIGIBLE, EmbeddedDesign


@dataclass(frozen=True)
class Tuning:
    """Fields that name no unit are ratios of powers."""

    # s, of the fade-in. Set by hand: five periods of the lowest audible sound.
    fade: float = 0.25
    # s, the time constant of the powers that are watched. Set by hand: long beside the beats of narrow-band noise.
    averaging: float = 0.25
    # s, for which a growing error mutes the loudspeakers. Set by hand: in its first half, a cabin's echo dies away.
    pause: float = 0.6
    # s without a pause, after which earlier ones no longer count; also the time constant with which a background is
    # forgotten. Set by hand: several times the slowest growth that a wrong path gives.
    memory: float = 60.0
    # ε, over the energy that the references have in the design. Set by hand: the step shrinks from -10 dB down.
    least_energy: float = 0.1
    # How much a gradient as large as that with control off shrinks the step. Set by hand: it slows the first moments
    # after a change by a third, and makes the step of a door that slams 20 dB louder fifty times smaller.
    gradient_share: float = 0.5
    # The power that the limits cut off, over that of the driving signals, at which adaptation stops. Derived: four
    # times what Gaussian noise loses when it clips at twice its rms, which the least-squares algorithm allows.
    most_excess: float = 0.045

    # The supervisor's, all set by hand. The ceiling over the level without control: 3 dB.
    ceiling_margin: float = 2.0
    # The most that one sample counts, over the ceiling. A burst must then last 0.3 time constants.
    most_per_sample: float = 4.0
    # The driving signals of a howl, over those of the design.
    howl: float = 10.0
    # The level in a pause that clears the controller, over the ceiling: midway between it and the level without
    # control.
    still_loud: float = 0.75
    # The numbers of pauses in a row that show the controller to be to blame, after which it drops the designed filter,
    # and after which it stays muted.
    design_failures: int = 2
    most_failures: int = 3


TUNING = Tuning()


class Parameters(NamedTuple):
    """The C form has each of these as a macro of the same name."""

    step_size: float  # μ
    leakage: float  # ρ
    retention: float  # of a tap of V, each time that its turn comes
    least_energy: float  # ε
    gradient_weight: float  # γ
    most_excess: float
    limit_smoothing: float  # the weight of the newest sample, in the powers before and after the limits
    smoothing: float  # the same for the watched powers
    forgetting: float  # the same for the background
    error_ceiling: float
    ceiling_margin: float
    most_per_sample: float
    howl_power: float
    still_loud: float
    design_failures: int
    most_failures: int
    fade_samples: int
    settling_samples: int
    pause_samples: int
    memory_samples: int


def parameters_of(design: EmbeddedDesign, *, step_size: float, leakage: float) -> Parameters:
    rate = design.sample_rate
    energy = design.adaptive_taps * design.whitened_power
    gradient_taps = design.lengths["gradient"]
    leakage = min(leakage + design.least_leakage, 1.0)
    return Parameters(
        step_size=step_size,
        leakage=leakage,
        retention=math.exp(-step_size * leakage / max(design.whitened_power, 1)),
        least_energy=max(TUNING.least_energy * energy, NEGLIGIBLE),
        gradient_weight=TUNING.gradient_share * energy / max(design.gradient_power, NEGLIGIBLE),
        most_excess=TUNING.most_excess,
        limit_smoothing=1 / max(gradient_taps, TUNING.averaging * rate, 1),
        smoothing=1 / max(TUNING.averaging * rate, 1),
        forgetting=1 / max(TUNING.memory * rate, 1),
        error_ceiling=max(design.error_ceiling, NEGLIGIBLE**2),
        ceiling_margin=TUNING.ceiling_margin,
        most_per_sample=TUNING.most_per_sample,
        howl_power=TUNING.howl * sum(each**2 for each in design.drive_rms),
        still_loud=TUNING.still_loud,
        design_failures=TUNING.design_failures,
        most_failures=TUNING.most_failures,
        fade_samples=math.ceil(TUNING.fade * rate),
        settling_samples=max(gradient_taps, design.gradient_delay),
        pause_samples=2 * math.ceil(TUNING.pause * rate / 2),
        memory_samples=math.ceil(TUNING.memory * rate),
    )
