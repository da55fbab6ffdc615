"""A rectangular duct of the length L, with the reflection coefficients R₁ and R₂ at its ends.

Between x and x₀, counted from the first end, each mode of `duct_modes.py` goes four ways, and then round and round:

    exp(-γ|x - x₀|) + R₁ exp(-γ(x + x₀)) + R₂ exp(-γ(2L - x - x₀)) + R₁R₂ exp(-γ(2L - |x - x₀|))
    ─────────────────────────────────────────────────────────────────────────────────────────────
                                   2γ (1 - R₁R₂ exp(-2γL))

The first three ways can be short, so their first round is summed by Ewald's method.

An open end reflects like an unflanged pipe of the same area, with the radius a. Its causal approximation is [1]

    R = -(1 + 0.167 sa) / (1 + 1.393 sa + 0.457 (sa)²)

The walls' loss is an attenuation δ for each metre that the sound travels, s = jk + δ. Without any, a cross mode would
be infinite where it cuts on, and so would the plane wave at its resonances between two reflecting ends. So those get at
least the δ that makes them decay by 60 dB in `longest_decay`.

Impulse responses
-----------------
A plane wave is the integral of what the source emits, so its response is a step that never ends. The responses are
therefore found at complex frequencies, which damps them by exp(-σt), and then undamped. After the last echo they are
faded out, so smoothly that only infrasound changes.

References
----------
[1] F. Silva, P. Guillemain, J. Kergomard, B. Mallaroni and A. N. Norris, "Approximation formulae for the acoustic
    radiation impedance of a cylindrical pipe", J. Sound Vib. 322(1-2), 255-263, 2009.
"""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Literal

import numpy as np
from scipy.fft import next_fast_len

from ..base import checks
from ..base.annotations import Checked, Numbers, Point, default
from ..base.checks import Array, point_text
from ..base.geometry import rectangle_corners, surrounding_box
from ..base.hooks import keeps_contract
from ..base.memory import refuse_past_memory
from ..base.threads import thread_map
from ..base.values import immutable
from .duct_modes import DuctModes, splitting_for
from .model import LARGE_OPENING, check_sample_rate, units_remedy
from .plane_walls import BetweenPlanes
from .sampling import LEAD, USABLE_BAND, fold_precursor, roll_off

End = Literal["anechoic", "rigid", "open"] | complex

_REFLECTIONS = {"anechoic": 0.0, "rigid": 1.0, "open": -1.0}  # an open end's is that at 0 Hz
_NEPER = 20 / math.log(10)  # dB
_PAIRS_AT_ONCE = 256
_BYTES_PER_SAMPLE = 8 * 24  # of one pair's FFT; set by hand: room for 24 working arrays of doubles
_LEAD = 4 * LEAD  # samples before time 0 that a response is computed for
_LEAST_HALF_PERIOD = 512  # samples; with fewer, the damping would be strong enough to change the roll-off


@dataclass(frozen=True)
class Tuning:
    # s, the longest time in which a mode decays by 60 dB. Set by hand: it is 0.17 dB/m, as in bare sheet metal.
    longest_decay: float = 1.0
    # The dB of that decay after which the fade begins. Set by hand, for an error below -60 dB at a resonance.
    kept_decay: float = 65.0
    # s, of the fade, and the β of the Kaiser window that is its slope. Derived: they change nothing above -70 dB from
    # `fade_width` Hz off what is faded.
    fade: float = 0.2
    fade_beta: float = 10.0
    fade_width: float = 20.0
    # σ times the FFT's period, which is twice the response. Set by hand: -100 dB of a step wraps round.
    damping: float = 11.5
    # The largest k√S. Set by hand, to bound the work: about 130 modes propagate there.
    largest_size: float = 40.0
    # The k√S up to which impulse responses take seconds. Set by hand: with a dozen modes, the mean gain is flat.
    quick_size: float = 12.0
    # The largest ratio of the two sides, and of either to the length. Set by hand, to bound the work.
    largest_aspect: float = 20.0


TUNING = Tuning()


@immutable
class Duct(BetweenPlanes):
    """A straight duct of rectangular section along x, with rigid walls and no mean flow.

    Below `cut_on_frequency`, a point source gives the plane wave exp(-jk|x|)/(2jkS), where S is the section's area,
    and evanescent modes near it. Loudspeakers and microphones may lie in the walls and in the ends.

    Parameters
    ----------
    size
        The length, the width and the height, in metres.
    origin
        The scene's (0, 0, 0) in the duct's coordinates, which run from 0 to `size`. By default it is the middle of
        the first end.
    ends
        "anechoic", "rigid", "open" or a reflection coefficient of the pressure, or a pair of these for the lower and
        the upper x. It holds for all modes. A complex coefficient serves only at single frequencies.
    attenuation
        The walls' loss, in dB for each metre that the sound travels. Cross modes, and the plane wave between two
        reflecting ends, always lose enough to decay by 60 dB in a second.
    speed_of_sound, temperature
        In m/s, or set by the air's temperature in °C.

    References
    ----------
    P. M. Morse and K. U. Ingard, Theoretical Acoustics, McGraw-Hill, 1968, chapter 9.

    Examples
    --------
    >>> Duct(size=(6, 0.2, 0.2), origin=(0, 0.1, 0.1)).cut_on_frequency
    857.5
    """

    shares_work_across_frequencies: ClassVar[bool] = True
    admits_scatterers: ClassVar[bool] = False

    size: Checked[Numbers, Point]
    origin: Checked[Numbers | None, Point] = default(None)
    _: KW_ONLY
    ends: Checked[End | tuple[End, End], tuple[End, End]] = default("anechoic")
    attenuation: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        size = checks.vector("size", self.size, (3,))
        section = size[1:]
        if min(size) <= 0:
            raise ValueError(f"size is {size}; give a length, a width and a height above 0 m")
        if max(section) > TUNING.largest_aspect * min(size):
            raise ValueError(
                f"size is {size}, but the width and the height may be at most {TUNING.largest_aspect:g} times any "
                "other side; give the length first, and all in metres"
            )
        origin = (0, section[0] / 2, section[1] / 2) if self.origin is None else self.origin
        self._store(
            size=size,
            origin=checks.vector("origin", origin, (3,)),
            ends=_checked_ends(self.ends),
            attenuation=checks.number("attenuation", self.attenuation, at_least=0, at_most=100),
        )

    @property
    def cut_on_frequency(self) -> float:
        """In Hz, of the first cross mode: where half a wavelength spans the wider side."""
        return self.speed_of_sound / (2 * max(self.size[1:]))

    @property
    def valid_band(self) -> tuple[float, float]:
        return 0.0, self._frequency_at(TUNING.largest_size)

    @property
    def _remedy_for_units(self) -> str | None:
        if self._section.max() < LARGE_OPENING:
            return None
        return units_remedy(self, self.size)

    @property
    def _quick_rate(self) -> float:
        return 2 * self._frequency_at(TUNING.quick_size)

    def _frequency_at(self, size: float) -> float:
        """In whole Hz, at which k√S has this `size`."""
        return float(math.floor(size * self.speed_of_sound / (2 * math.pi * math.sqrt(self._section.prod()))))

    @property
    def _section(self) -> Array:
        return np.array(self.size[1:])

    @property
    def _corners(self) -> tuple[Array, Array]:
        return -np.array(self.origin) + 0.0, np.subtract(self.size, self.origin)

    def _outside_text(self) -> str:
        low, high = self._corners
        return f"outside the duct, which spans {point_text(low)} to {point_text(high)}; move it, or change the origin"

    @property
    def _largest_reflections(self) -> list[float]:
        return [abs(_REFLECTIONS[end] if isinstance(end, str) else end) for end in self.ends]

    @property
    def _losses(self) -> tuple[float, float]:
        """δ in nepers per metre, of the plane wave and of the cross modes."""
        given = self.attenuation / _NEPER
        least = 60 / _NEPER / (self.speed_of_sound * TUNING.longest_decay)
        return max(given, least - self._loss_at_ends), max(given, least)

    @property
    def _loss_at_ends(self) -> float:
        """Spread over the way between them."""
        round_trip = math.prod(self._largest_reflections)
        return -math.log(round_trip) / (2 * self.size[0]) if round_trip else math.inf

    def _reflection(self, end: End, s: Array) -> Array:
        if end != "open":
            return np.full(len(s), _REFLECTIONS[end] if isinstance(end, str) else end)
        size = s * math.sqrt(self._section.prod() / math.pi)
        return -(1 + 0.167 * size) / (1 + 1.393 * size + 0.457 * size**2)

    @keeps_contract
    def transfer_array(self, sources: Array, receivers: Array, frequencies: Array) -> Array:
        s = 2j * np.pi * frequencies / self.speed_of_sound
        pieces = thread_map(lambda pairs: self._field(*pairs, s), self._pairs(sources, receivers))
        return np.hstack(list(pieces)).reshape(len(s), len(receivers), len(sources))

    def _pairs(self, sources: Array, receivers: Array) -> list[tuple[Array, Array]]:
        """Each receiver with each source, in the duct's coordinates, in pieces."""
        first = np.repeat(receivers + self.origin, len(sources), axis=0)
        second = np.tile(sources + self.origin, (len(receivers), 1))
        starts = range(0, len(first), _PAIRS_AT_ONCE)
        return [(first[at : at + _PAIRS_AT_ONCE], second[at : at + _PAIRS_AT_ONCE]) for at in starts]

    def _ways(self, first: Array, second: Array) -> Array:
        """The lengths of the four in this module's header, as (pair, way)."""
        direct = np.abs(first[:, 0] - second[:, 0])
        by_first_end = first[:, 0] + second[:, 0]
        round_trip = 2 * self.size[0]
        return np.abs(np.column_stack([direct, by_first_end, round_trip - by_first_end, round_trip - direct]))

    def _field(self, first: Array, second: Array, s: Array) -> Array:
        """(frequency, pair), for s without the walls' loss."""
        ways = self._ways(first, second)
        lower, upper = (self._reflection(end, s) for end in self.ends)
        gains = np.column_stack([np.ones(len(s)), lower, upper, lower * upper])  # (frequency, way)
        plane_loss, cross_loss = self._losses
        field = np.empty((len(s), len(ways)), complex)
        splittings = splitting_for(self._section, np.abs(s + cross_loss))
        for splitting in np.unique(splittings):
            rows = splittings == splitting
            modes = DuctModes(self._section, first[:, 1:], second[:, 1:], splitting, shortest=self.size[0])
            field[rows] = self._all_modes(modes, s[rows] + cross_loss, ways, gains[rows])
        # That sum gave the plane wave the loss of the cross modes.
        return field - self._plane_wave(s + cross_loss, ways, gains) + self._plane_wave(s + plane_loss, ways, gains)

    def _all_modes(self, modes: DuctModes, s: Array, ways: Array, gains: Array) -> Array:
        def later_rounds(exponents: Array, lengths: Array, rows: slice) -> Array:
            terms = [gains[rows, way, None, None] * np.exp(-exponents * lengths[..., way]) for way in range(4)]
            round_trip = gains[rows, 3, None, None] * np.exp(-2 * exponents * self.size[0])
            return (terms[3] + round_trip * sum(terms[:3])) / (2 * exponents * (1 - round_trip))

        field = modes.summed(s, ways, later_rounds) if gains[:, 3].any() else np.zeros((len(s), len(ways)), complex)
        for way in range(3):
            if gains[:, way].any():
                field += gains[:, way, None] * modes.endless(s, ways[:, way])
        return field

    def _plane_wave(self, s: Array, ways: Array, gains: Array) -> Array:
        first_round = np.einsum("fw,fpw->fp", gains, np.exp(-s[:, None, None] * ways))
        round_trip = gains[:, 3] * np.exp(-2 * s * self.size[0])
        return first_round / (2 * s * self._section.prod() * (1 - round_trip))[:, None]

    def _fade_starts(self, first: Array, second: Array, sample_rate: float) -> Array:
        """In seconds, for each pair."""
        lower, upper = self._largest_reflections
        is_travelled = np.array([1, lower, upper, lower * upper]) > 0
        longest_ways = self._ways(first, second)[:, is_travelled].max(axis=1) + math.hypot(*self._section)
        plane_loss, cross_loss = self._losses
        slowest = plane_loss + self._loss_at_ends
        if self.cut_on_frequency < USABLE_BAND * sample_rate + TUNING.fade_width:
            slowest = min(slowest, cross_loss)
        return (longest_ways + TUNING.kept_decay / _NEPER / slowest) / self.speed_of_sound + LEAD / sample_rate

    def response_length(self, sources: Array, receivers: Array, sample_rate: float) -> int:
        check_sample_rate(self, sample_rate)
        if any(isinstance(end, complex) for end in self.ends):
            raise ValueError(
                f"ends is {self.ends}, but a reflection that is complex at all frequencies is not causal; "
                'in broadband runs give a real one, or "open"'
            )
        latest = max(self._fade_starts(*pairs, sample_rate).max() for pairs in self._pairs(sources, receivers))
        return math.ceil((latest + TUNING.fade) * sample_rate)

    @keeps_contract
    def response_array(self, sources: Array, receivers: Array, sample_rate: float, taps: int) -> Array:
        length = min(self.response_length(sources, receivers, sample_rate), max(taps, 2 * _LEAD))
        size = 2 * next_fast_len(max(length + _LEAD, _LEAST_HALF_PERIOD), real=True)
        needed = _BYTES_PER_SAMPLE * size * _PAIRS_AT_ONCE
        refuse_past_memory(needed, "the duct's responses", "cut them with response_taps")
        fractions = np.fft.rfftfreq(size)
        damping = TUNING.damping / size  # σ, per sample
        s = (2j * np.pi * fractions + damping) * sample_rate / self.speed_of_sound
        times = np.arange(-_LEAD, length)
        slope = np.cumsum(np.kaiser(math.ceil(TUNING.fade * sample_rate) + 1, TUNING.fade_beta))

        def responses_of(pairs: tuple[Array, Array]) -> Array:
            damped = np.fft.irfft(self._field(*pairs, s).T * roll_off(fractions), size)[:, times]
            since_start = times - sample_rate * self._fade_starts(*pairs, sample_rate)[:, None]
            fade = 1 - np.interp(since_start, np.arange(len(slope)), slope / slope[-1], left=0)
            return fold_precursor(damped * np.exp(damping * times) * fade, _LEAD, taps)

        responses = np.vstack(list(thread_map(responses_of, self._pairs(sources, receivers))))
        return responses.reshape(len(receivers), len(sources), taps)

    @property
    def path_count(self) -> float:
        return 100  # set by hand: a pair takes about as long as so many images

    @property
    def wall_names(self) -> tuple[str, ...]:
        return "south", "north", "floor", "ceiling", *self._closed_ends

    @property
    def _closed_ends(self) -> dict[str, int]:
        """The side of each, by the name that it has in a shoebox."""
        return {name: side for side, name in enumerate(("west", "east")) if self.ends[side] == "rigid"}

    def wall_outlines(self) -> list[Array]:
        return self._outlines(*self._corners)

    def outlines_around(self, points: Array) -> list[Array]:
        low, high = self._corners
        near_low, near_high = surrounding_box(points)
        low[0], high[0] = max(low[0], near_low[0]), min(high[0], near_high[0])
        return self._outlines(low, high)

    def _outlines(self, low: Array, high: Array) -> list[Array]:
        """Of the part between these corners."""
        walls = [rectangle_corners(low, high, axis=axis, at=corner[axis]) for axis in (1, 2) for corner in (low, high)]
        ends = [self._corners[side][0] for side in self._closed_ends.values()]
        return walls + [rectangle_corners(low, high, axis=0, at=x) for x in ends if low[0] <= x <= high[0]]


def _checked_ends(given: Any) -> tuple[End, ...]:
    remedy = 'give "anechoic", "rigid", "open" or a reflection coefficient up to 1 in magnitude, or a pair of these'
    ends = tuple(given) if isinstance(given, list | tuple | np.ndarray) else (given, given)
    if len(ends) != 2:
        raise ValueError(f"ends is {checks.brief(given)}; {remedy}")
    checked: list[Any] = []
    for end in ends:
        if isinstance(end, str) and end in _REFLECTIONS:
            checked.append(str(end))
        elif (
            isinstance(end, int | float | complex | np.number) and not isinstance(end, bool) and abs(complex(end)) <= 1
        ):
            checked.append(complex(end) if end.imag else float(end.real))
        else:
            raise ValueError(f"ends has {checks.brief(end)}; {remedy}")
    return tuple(checked)
