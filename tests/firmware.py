"""Exported C in a plant of the tests' own, which takes nothing from the simulator but impulse responses."""

import ctypes
import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from scipy import signal

from quietzone.control.embedded.compiled import c_compiler

SOURCES = Path(__file__).parent / "c"
WARNINGS = ["-Wall", "-Wextra", "-pedantic", "-Werror"]
MODES = ("output", "monitor", "adapt")
RUNNING, PAUSED, ERROR_GREW, NOT_FINITE = range(4)

needs_compiler = pytest.mark.skipif(c_compiler() is None, reason="there is no C compiler")


def compile_c(*arguments):
    done = subprocess.run([*c_compiler(), *map(str, arguments)], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr


def through(responses, signals):
    """(output, input, tap) applied to (sample, input)."""
    outputs = [signal.oaconvolve(signals, each.T, axes=0).sum(axis=1)[: len(signals)] for each in responses]
    return np.column_stack(outputs)


def level(after, before):
    return 10 * np.log10(np.mean(after**2) / np.mean(before**2))


class Played(NamedTuple):
    drives: np.ndarray
    errors: np.ndarray
    statuses: np.ndarray


class Board:
    """One controller from the source in `folder`. Successive calls of `run` go on from each other."""

    def __init__(self, folder):
        library = Path(folder) / "plant.so"
        if not library.exists():
            sources = SOURCES / "plant.c", Path(folder) / "quietzone.c"
            compile_c("-std=c99", "-O3", "-shared", "-fPIC", *WARNINGS, "-I", folder, *sources, "-lm", "-o", library)
        self._library = ctypes.CDLL(str(library))
        sizes = (ctypes.c_int * 5).in_dll(self._library, "sizes")
        self.references, self.loudspeakers, self.microphones, self.latency, self.state_bytes = sizes
        self.state = np.full(self.state_bytes, 0xFF, np.uint8)
        self._ringing = {}
        self.start()

    def start(self):
        self._library.start(_pointer(self.state))

    def run(self, references, disturbance, secondary, *, feedback=None, mode="adapt"):
        """Signals are (sample, channel), and paths (channel, loudspeaker, tap)."""
        count = len(disturbance)
        if feedback is None:
            feedback = np.zeros((self.references, self.loudspeakers, 0))
        heard = {}
        for name, signals, paths in (("x", references, feedback), ("e", disturbance, secondary)):
            heard[name] = np.ascontiguousarray(
                np.pad(signals, [(0, paths.shape[-1] + self.latency + 1), (0, 0)]), float
            )
            if name in self._ringing:
                heard[name][: len(self._ringing[name])] += self._ringing[name]
        drives = np.zeros((count, self.loudspeakers), np.float32)
        statuses = np.zeros(count, np.int32)
        secondary, feedback = (np.ascontiguousarray(each.transpose(1, 2, 0), float) for each in (secondary, feedback))
        self._library.run(
            _pointer(self.state),
            MODES.index(mode),
            count,
            *map(_pointer, heard.values()),
            *(_pointer(secondary), secondary.shape[1], _pointer(feedback), feedback.shape[1]),
            *map(_pointer, (drives, statuses)),
        )
        self._ringing = {name: signals[count:] for name, signals in heard.items()}
        return Played(drives.astype(float), heard["e"][:count], statuses)


def _pointer(array):
    return ctypes.c_void_p(array.ctypes.data)


class Plant:
    """A scene with ideal transducers, whose references are the signals of its point sources."""

    def __init__(self, scene, rate=2000):
        def responses(sources, receivers):
            return scene.acoustics.impulse_responses(sources, receivers, sample_rate=rate).values

        sources = [each.position for each in scene.noise]
        self.rate = rate
        self.primary = responses(sources, scene.microphones.positions)
        self.secondary = responses(scene.loudspeakers.positions, scene.microphones.positions)
        self._region_primary = responses(sources, scene.scored_points)
        self._region_secondary = responses(scene.loudspeakers.positions, scene.scored_points)

    def noise(self, seconds, band=(100, 600), seed=0):
        """Of unit power, with edges like those of a brick wall."""
        count = round(seconds * self.rate)
        spectra = np.fft.rfft(np.random.default_rng(seed).normal(size=(count, self.primary.shape[1])), axis=0)
        frequencies = np.fft.rfftfreq(count, 1 / self.rate)
        spectra[(frequencies < band[0]) | (frequencies > band[1])] = 0
        signals = np.fft.irfft(spectra, count, axis=0)
        return signals / signals.std()

    def run(self, board, noise, *, gain=1.0, added=0.0, **options):
        """`gain` is on the secondary paths, and `added` is other sound at the microphones."""
        return board.run(noise, through(self.primary, noise) + added, gain * self.secondary, **options)

    def reduction(self, noise, drives, latency, seconds):
        """In the region, over the last `seconds`."""
        count = round(seconds * self.rate)
        kept = count + self._region_primary.shape[-1] + self._region_secondary.shape[-1]
        late = np.pad(drives, [(latency, 0), (0, 0)])[: len(drives)]
        before = through(self._region_primary, noise[-kept:])
        after = before + through(self._region_secondary, late[-kept:])
        return level(after[-count:], before[-count:])
