"""The measurements behind a `MeasuredAcoustics`, which a result file refers to but does not hold."""

import threading
from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from ..base.checks import Array
from ..readers.array_files import read_arrays
from ..readers.audio import read_wav
from ..readers.comsol_pressure import read_comsol
from ..readers.meshrir import read_meshrir
from ..readers.recording import Recording
from ..readers.sofa import read_sofa
from ..readers.uff import read_uff
from .inspection import Findings, inspect_responses
from .sweeps.reader import read_sweeps

_READERS: dict[str, Callable[..., Recording]] = {
    "sofa": read_sofa,
    "meshrir": read_meshrir,
    "arrays": read_arrays,
    "wav": read_wav,
    "comsol": read_comsol,
    "uff": read_uff,
}
_opening = threading.Lock()
# Responses given as arrays have no file, so a result finds them by checksum for as long as the user holds them.
_arrays_in_use: "WeakValueDictionary[str, MeasuredData]" = WeakValueDictionary()


class MeasuredData:
    """A recording with its checksum and origin. Rebuilt from a result file, it is read again on first use."""

    def __init__(
        self,
        recording: Recording | None,
        checksum: str,
        origin: dict[str, Any] | None,
        sweeps: dict[str, Any] | None = None,
    ) -> None:
        self._recording = recording
        self.checksum = checksum
        self.origin = origin
        # The band and the warnings of a measurement by sweeps, which a result keeps even without the recordings.
        self.sweeps = sweeps
        self._findings: dict[float, Findings] = {}
        if recording is not None and origin is None:
            _arrays_in_use[checksum] = self

    @property
    def recording(self) -> Recording:
        with _opening:
            if self._recording is None:
                self._recording = self._reopened()
        return self._recording

    @property
    def is_open(self) -> bool:
        return self._recording is not None

    def findings(self, speed_of_sound: float) -> Findings:
        if speed_of_sound not in self._findings:
            self._findings[speed_of_sound] = inspect_responses(self.recording, speed_of_sound)
        return self._findings[speed_of_sound]

    def fits(self, sources: Array, receivers: Array, sample_rate: float) -> bool:
        known = self._recording
        if known is None:
            return True
        same_places = np.array_equal(known.sources, sources) and np.array_equal(known.receivers, receivers)
        return same_places and known.sample_rate == sample_rate

    def _reopened(self) -> Recording:
        missing = f"the measured responses with SHA-256 {self.checksum} are missing"
        if self.origin is None:
            alive = _arrays_in_use.get(self.checksum)
            if alive is not None and alive._recording is not None:
                return alive._recording
            raise FileNotFoundError(f"{missing}: they were given as arrays; build that MeasuredAcoustics again")
        try:
            recording, checksum = read_origin(self.origin)
        except FileNotFoundError as error:
            cause = str(error).partition(";")[0]
            raise FileNotFoundError(f"{missing}: {cause}; say where they are now, with rerun's --data") from None
        if checksum != self.checksum:
            raise ValueError(f"{missing}: {self.origin['path']} holds other data; restore the original")
        return recording


def read_origin(origin: dict[str, Any]) -> tuple[Recording, str]:
    if origin["format"] == "sweeps":
        return read_sweeps(origin["path"], **origin["options"])
    return _READERS[origin["format"]](origin["path"], **origin["options"]).checked(str(origin["path"]))
