"""Exported C source, compiled and loaded, with the interface of the Python form."""

import ctypes
import hashlib
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...scene.base.checks import Array
from ...scene.base.files import readable_file
from ...scene.base.known_data import KnownData
from .supervisor import Status

_LARGEST_FILE = 500_000_000  # bytes; ten times the coefficients of the largest rig that fits a simulation
_LINES_TOLD = 8  # of a compiler's messages
_SIZES = ("REFERENCES", "LOUDSPEAKERS", "MICROPHONES", "SAMPLE_RATE", "LATENCY_SAMPLES")

# Macros and types cannot be read from a library, and the functions' prefix is the user's.
_BRIDGE = """\
#include "quietzone.h"
const double bridge_sizes[] = {{{sizes}, sizeof({prefix}_controller)}};
void bridge_init({prefix}_controller *state) {{ {prefix}_init(state); }}
int bridge_output({prefix}_controller *state, float *x, float *y) {{ return {prefix}_output(state, x, y); }}
int bridge_adapt({prefix}_controller *state, float *e) {{ return {prefix}_adapt(state, e); }}
int bridge_monitor({prefix}_controller *state, float *e) {{ return {prefix}_monitor(state, e); }}
"""


class Sources:
    """quietzone.c and the headers beside it, as they were when they were read."""

    def __init__(self, folder: Path) -> None:
        if not all((folder / name).is_file() for name in ("quietzone.c", "quietzone.h")):
            raise FileNotFoundError(f"{folder} lacks quietzone.c or quietzone.h; give a folder that export_c wrote")
        paths = [folder / "quietzone.c", *sorted(path for path in folder.glob("*.h") if path.stat().st_size)]
        self.files = {path.name: readable_file(path, max_bytes=_LARGEST_FILE).read_bytes() for path in paths}
        self.checksum = hashlib.sha256(repr(self.files).encode()).hexdigest()
        self.size = sum(map(len, self.files.values()))
        declared = re.search(rb"\bvoid\s+(\w+)_init\s*\(\s*\1_controller\b", self.files["quietzone.h"])
        if declared is None:
            raise ValueError(f"{folder / 'quietzone.h'} declares no function like qz_init; keep the exported interface")
        self.prefix = declared[1].decode()


class Sizes(NamedTuple):
    sensors: int
    loudspeakers: int
    microphones: int
    sample_rate: float
    latency_samples: int
    state_bytes: int


_libraries: KnownData[ctypes.CDLL] = KnownData()


def library_of(sources: Sources) -> ctypes.CDLL:
    """Compiled once in each process."""
    library = _libraries.get(sources.checksum)
    if library is None:
        library = _compiled(sources)
        _libraries.add(sources.checksum, library, sources.size)
    return library


def sizes_of(library: ctypes.CDLL) -> Sizes:
    sensors, loudspeakers, microphones, rate, latency, state = (ctypes.c_double * 6).in_dll(library, "bridge_sizes")
    return Sizes(int(sensors), int(loudspeakers), int(microphones), rate, int(latency), int(state))


def c_compiler() -> list[str] | None:
    """The command in the environment variable CC, or else a usual one."""
    given = shlex.split(os.environ.get("CC", ""))
    commands = [given] if given else [["cc"], ["gcc"], ["clang"]]
    return next((command for command in commands if shutil.which(command[0])), None)


def _compiled(sources: Sources) -> ctypes.CDLL:
    compiler = c_compiler()
    if compiler is None:
        raise RuntimeError(
            "CompiledControl needs a C compiler, and none was found; install gcc or clang, or name one in the "
            "environment variable CC. The controller of embedded_controller is the same algorithm, and needs none"
        )
    sizes = ", ".join(f"{sources.prefix.upper()}_{name}" for name in _SIZES)
    # Windows cannot delete a library that is loaded.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        folder = Path(scratch)
        for name, content in sources.files.items():
            (folder / name).write_bytes(content)
        (folder / "bridge.c").write_text(_BRIDGE.format(prefix=sources.prefix, sizes=sizes))
        command = [*compiler, "-O2", "-shared", "-fPIC", "quietzone.c", "bridge.c", "-lm", "-o", "controller.so"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace", check=False)
        if done.returncode:
            messages = "\n".join(done.stderr.splitlines()[:_LINES_TOLD])
            raise RuntimeError(f"quietzone.c does not compile; mend it, or export it again:\n{messages}")
        try:
            return ctypes.CDLL(str(folder / "controller.so"))
        except OSError as error:
            cause = str(error).replace(f"{folder / 'controller.so'}: ", "")
            raise RuntimeError(f"quietzone.c does not load ({cause}); keep all that it calls in that file") from None


class CompiledProcessor:
    """Its state is made at the first sample, so that until then it can be copied and sent to other processes."""

    def __init__(self, sources: Sources) -> None:
        self.status = Status.RUNNING
        self.sizes = sizes_of(library_of(sources))
        self._sources = sources
        self._running: _Running | None = None

    def __deepcopy__(self, memo: object) -> "CompiledProcessor":
        if self._running is not None:
            raise RuntimeError("compiled code cannot be copied while it runs; fork it before the first sample")
        return CompiledProcessor(self._sources)

    def output(self, sensors: Array) -> Array:
        if self._running is None:
            self._running = _Running(library_of(self._sources), self.sizes)
        running = self._running
        running.sensors[:] = sensors
        self._note(running.library.bridge_output(running.state, running.to_sensors, running.to_drives))
        return running.drives.astype(float)

    def monitor(self, errors: Array) -> None:
        self._take(errors, "bridge_monitor")

    def adapt(self, errors: Array) -> None:
        self._take(errors, "bridge_adapt")

    def _take(self, errors: Array, function: str) -> None:
        running = self._running
        assert running is not None
        running.errors[:] = errors
        self._note(getattr(running.library, function)(running.state, running.to_errors))

    def _note(self, status: int) -> None:
        # Edited code may have further reasons to mute.
        self.status = Status(status) if 0 <= status <= Status.NOT_FINITE else Status.ERROR_GREW


class _Running:
    """The memory that the C code works on, and pointers to it."""

    def __init__(self, library: ctypes.CDLL, sizes: Sizes) -> None:
        self.library = library
        self.sensors = np.zeros(sizes.sensors, np.float32)
        self.drives = np.zeros(sizes.loudspeakers, np.float32)
        self.errors = np.zeros(sizes.microphones, np.float32)
        self.to_sensors = _pointer(self.sensors)
        self.to_drives = _pointer(self.drives)
        self.to_errors = _pointer(self.errors)
        alignment = 64  # bytes: the most that edited code can ask for, with the widest vector registers
        self._memory = np.zeros(sizes.state_bytes + alignment, np.uint8)
        self.state = _pointer(self._memory[-self._memory.ctypes.data % alignment :])
        library.bridge_init(self.state)


def _pointer(array: Array) -> Any:
    return ctypes.c_void_p(array.ctypes.data)
