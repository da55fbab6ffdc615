"""The README.md of an export: what the controller needs of a processor, and how its signals are scaled."""

import re

from ....control import EmbeddedControl
from ....scene.base.files import size_text

_USE = """\
## Use

Compile `quietzone.c` with your firmware, as C99 or as C++, with optimisation on. It needs a floating-point unit for
single precision, allocates nothing, and keeps all of its state in one struct.

```c
#include "quietzone.h"

static qz_controller controller;

qz_init(&controller);
/* Once for each sample. All three are arrays of float. */
qz_output(&controller, references, drives);
qz_adapt(&controller, errors);
```

Both calls return a status, which `quietzone.h` explains. Call `qz_monitor` in place of `qz_adapt` to keep the filter
fixed. Without either, nothing mutes the loudspeakers when the error grows.

BOARDS.md has notes for a Bela and a Cortex-M. Run the self-test first, which checks the build. On a desktop:

```sh
cd selftest && cc -std=c99 -O2 -I.. selftest.c ../quietzone.c -lm -o selftest && ./selftest
```
"""

_SCALING = """\
## Scaling

All signals are in the units of the simulation, and the channels are in the order of its scene. The errors are sound
pressures, with the calibration of the scene's microphones. A driving signal of 1 must give the sound that the scene's
secondary paths say, with the same sign. For paths that were measured with sweeps, it is the full scale of the file that
was played. Multiply what the converters give by the gain that leads to these units, and take any offset out of the
references.

These are the rms values in the simulation, with control off for the references and the errors. Leave a headroom of
five times as much, and check the levels on the hardware against them before you switch control on.
"""

_RECORDED = """
The recording had a gain of {gain:g}. So the errors are {gain:g} times the samples that its microphones' channels held.
"""

_REDUCTIONS = {
    "simulated": "The run's final filter",
    "designed": "The exported filter, before any adaptation",
    "adapted": "The same once it has adapted to the same noise, as an estimate",
    "from_zeros": "The best that adaptation could reach without the exported filter",
}


def readme(controller: EmbeddedControl, *, is_weighted: bool, recording_gain: float) -> str:
    """`recording_gain` is that of a `RecordedNoise`, or 1."""
    design = controller.design
    budget = design.budget
    latency = f"{design.latency_samples} samples, or {1000 * design.latency_samples / design.sample_rate:.4g} ms"
    needs = {
        "Sample rate": f"{design.sample_rate:g} Hz",
        "Latency, from sampling the references to playing the drives": latency,
        "References, loudspeakers, error microphones": f"{design.sensors}, {design.loudspeakers}, {design.microphones}",
        "Multiply-accumulates per sample": f"{budget['multiply_accumulates']:,}",
        "Of these, before the drives are ready": f"{budget['output_multiply_accumulates']:,}",
        "Multiply-accumulates per second": f"{budget['multiply_accumulates'] * design.sample_rate / 1e6:,.1f} million",
        "RAM": size_text(budget["ram_bytes"]),
        "Flash, for the coefficients; the code adds a few kB": size_text(budget["flash_bytes"]),
    }
    levels = {_REDUCTIONS.get(name, ""): f"{level:.1f} dB" for name, level in (design.reductions or {}).items()}
    channels = {
        "References": [design.reference_rms[each] for each in design.sensor_channels],
        "Errors": design.error_rms,
        "Drives": design.drive_rms,
        "Drives are clipped at": design.peak_limits or (),
    }
    scales = {name: ", ".join(f"{each:.3g}" for each in values) for name, values in channels.items() if values}
    return "\n".join(
        [
            "# An active noise controller from quietzone\n",
            _USE,
            "## Budget\n",
            _table("It needs", needs),
            "The latency must be just this, with the converters' filters and all buffers, unless the measured paths",
            "hold those already. If the hardware is quicker, delay the drives. If it is slower, simulate again.\n",
            _table("Noise reduction, under the run's weighting" if is_weighted else "Noise reduction", levels),
            _SCALING + (_RECORDED.format(gain=recording_gain) if recording_gain != 1 else ""),
            _table("Signal", scales),
        ]
    )


def budget_in(text: str) -> str:
    """The rows of a README's tables before its scaling, for a terminal."""
    rows = re.findall(r"^\| (.+) \| (.+) \|$", text.partition(_SCALING)[0], re.MULTILINE)
    width = max(len(name) for name, _ in rows)
    return "\n".join(f"{name:{width}}  {value}" for name, value in rows)


def _table(heading: str, rows: dict[str, str]) -> str:
    return f"| {heading} | |\n|---|---|\n" + "".join(f"| {name} | {value} |\n" for name, value in rows.items() if name)
