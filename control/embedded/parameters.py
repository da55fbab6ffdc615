"""The scalar parameters of the embedded algorithm, which follow from a design and the user's settings."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from .design import LARGEST, NEGLIGIBLE, EmbeddedDesign


@dataclass(frozen=True)
class Tuning:
    """Fields that name no unit are ratios of powers."""

    # s, of the fade-in. Set by hand: five periods of the lowest audible sound.
    fade: float = 0.25
    # s, the time constant of the powers that are watched. Set by hand: long beside the beats of narrow-band noise.
    averaging: float = 0.25
    # ε, over the energy that the references have in the design. Set by hand: the step shrinks from -10 dB down.
    least_energy: float = 0.1
    # How much a gradient as large as that with control off shrinks the step. Set by hand: with its peaks, it about
    # halves the step just after a change, and makes that of a door that slams 20 dB louder a hundred times smaller.
    gradient_share: float = 0.15
    # The most that mean ‖c‖² / mean ‖g‖² counts. Set by hand, so that the step stays finite when the errors are silent.
    most_compensation: float = 100.0
    # The power that the limits cut off, over that of the driving signals, at which adaptation stops. Derived: four
    # times what Gaussian noise loses when it clips at twice its rms, which the least-squares algorithm allows.
    most_excess: float = 0.045

    # The supervisor's follow, all set by hand.
    # s, the time constant with which a loud error must persist, and with which the sensors' power falls.
    slow_averaging: float = 0.5
    # s, that with which the sensors' power rises: before the noise that they announce has built up.
    attack: float = 0.015
    # s, that of the errors' offsets: a corner at 0.3 Hz.
    offset_averaging: float = 0.5
    # s, in which a cabin's echo dies away. A first pause is twice as long, and is measured in pieces of this length.
    echo: float = 0.3
    # s without a pause, after which earlier ones no longer count; also the time constant with which a background is
    # forgotten. It is several times the slowest growth that a wrong path gives.
    memory: float = 60.0
    # The ceiling over the level without control: 3 dB.
    ceiling_margin: float = 2.0
    # The least share of the ceiling, in quiet noise: -20 dB, which stays above the microphones' own noise.
    least_ceiling: float = 0.01
    # The most that one sample counts, over the ceiling. A burst must then last 0.3 time constants.
    most_per_sample: float = 4.0
    # The driving signals of a howl, over those of the design.
    howl: float = 10.0
    # The gain from the inputs to the driving signals that shows an open loop, over that of the design: 15 dB.
    overdrive: float = 30.0
    # The level in a pause that clears the controller, over the ceiling: midway to the level without control.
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
    most_compensation: float
    most_excess: float
    limit_smoothing: float  # the weight of the newest sample, in the powers before and after the limits
    smoothing: float  # the same for the watched powers
    slow_smoothing: float
    attack: float
    forgetting: float  # the same for the background
    error_ceiling: float
    least_ceiling: float
    ceiling_margin: float
    most_per_sample: float
    sensor_power: float  # in the design
    residual_power: float  # of the errors in the design, if they are inputs too
    howl_power: float
    overdrive_power: float
    still_loud: float
    design_failures: int
    most_failures: int
    fade_samples: int
    settling_samples: int
    offset_samples: int
    echo_samples: int
    memory_samples: int


def parameters_of(design: EmbeddedDesign, *, step_size: float, leakage: float) -> Parameters:
    def samples(seconds: float) -> int:
        return math.ceil(seconds * design.sample_rate)

    energy = design.adaptive_taps * design.whitened_power
    gradient_taps = design.lengths["gradient"]
    leakage = min(leakage + design.least_leakage, 1.0)
    drive_power = sum(each**2 for each in design.drive_rms)
    return Parameters(
        step_size=step_size,
        leakage=leakage,
        retention=math.exp(-step_size * leakage / max(design.whitened_power, 1)),
        least_energy=max(TUNING.least_energy * energy, NEGLIGIBLE),
        gradient_weight=TUNING.gradient_share * energy / max(design.gradient_power, NEGLIGIBLE),
        most_compensation=TUNING.most_compensation,
        most_excess=TUNING.most_excess,
        limit_smoothing=1 / max(gradient_taps, samples(TUNING.averaging)),
        smoothing=1 / samples(TUNING.averaging),
        slow_smoothing=1 / samples(TUNING.slow_averaging),
        attack=1 / samples(TUNING.attack),
        forgetting=1 / samples(TUNING.memory),
        error_ceiling=max(design.error_ceiling, NEGLIGIBLE**2),
        # The sensors say how loud the noise is only if they hear all of it.
        least_ceiling=TUNING.least_ceiling if design.internal_model is None else 1.0,
        ceiling_margin=TUNING.ceiling_margin,
        most_per_sample=TUNING.most_per_sample,
        sensor_power=max(design.sensor_power, NEGLIGIBLE**2),
        residual_power=LARGEST**2 if design.internal_model is None else max(design.residual_power, NEGLIGIBLE**2),
        howl_power=TUNING.howl * drive_power,
        overdrive_power=TUNING.overdrive * drive_power,
        still_loud=TUNING.still_loud,
        design_failures=TUNING.design_failures,
        most_failures=TUNING.most_failures,
        fade_samples=samples(TUNING.fade),
        settling_samples=max(gradient_taps, design.gradient_delay),
        offset_samples=samples(TUNING.offset_averaging),
        echo_samples=samples(TUNING.echo),
        memory_samples=samples(TUNING.memory),
    )
