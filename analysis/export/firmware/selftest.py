"""The signals of `c/selftest.c`, and the output that the Python form gives for them."""

import numpy as np

from ....control import EmbeddedControl
from ....control.embedded.algorithm import DelayLine, EmbeddedAlgorithm, Fir
from ....control.embedded.design import in_single_precision
from ....control.embedded.in_the_loop import sensor_channels
from ....scene.base.checks import TINY
from .c_text import float_array, macros, short_array
from .final_run import FinalRun

_SAMPLES = 2000  # after the fade-in, and the wait before adaptation
# The noise at the microphones over that of the design, so that there is something to adapt to. Set by hand: the error
# then has a quarter of the power that it has with control off, which is far below the supervisor's ceiling.
_DISTURBANCE_GAIN = 0.5
_FULL_SCALE = 32767  # of the inputs, which are stored as 16-bit integers to save flash


def vectors_header(run: FinalRun, controller: EmbeddedControl) -> str:
    """The test's acoustics are the controller's own model of them."""
    design = controller.design
    parameters = controller._parameters()
    count = parameters.fade_samples + parameters.settling_samples + _SAMPLES
    channels = sensor_channels(run.knowledge)
    references, disturbance = run.uncontrolled
    signals = np.hstack([references[:, channels], _DISTURBANCE_GAIN * disturbance])
    signals = np.resize(signals[-count:], (count, signals.shape[1]))
    scales = in_single_precision(np.abs(signals).max(axis=0) / _FULL_SCALE)
    inputs = np.clip(np.round(signals / (scales + TINY)), -_FULL_SCALE, _FULL_SCALE).astype(int)

    secondary = run.knowledge.secondary_path
    feedback = np.zeros((design.sensors, design.loudspeakers, 1))
    if design.feedback is not None:
        feedback = design.feedback[design.sensor_channels]
    taps = max(secondary.shape[-1], feedback.shape[-1])
    paths = in_single_precision(
        np.vstack([np.pad(each, [(0, 0), (0, 0), (0, taps - each.shape[-1])]) for each in (feedback, secondary)])
    )

    algorithm = EmbeddedAlgorithm(design, parameters, controller.power_limit)
    acoustics = Fir(paths)
    played = DelayLine(taps + design.feedback_delay, design.loudspeakers)
    drives = np.empty((count, design.loudspeakers))
    for sample, noise in enumerate(inputs * scales):
        picked_up = noise + acoustics(played, design.feedback_delay - 1)
        drives[sample] = algorithm.output(picked_up[: design.sensors])
        played.push(drives[sample])
        picked_up = noise + acoustics(played, design.latency_samples)
        algorithm.adapt(picked_up[design.sensors :])

    return "\n".join(
        [
            "/* Only selftest.c includes this. The channels are the references, and then the error microphones. */\n",
            *macros("SELFTEST", {"SAMPLES": count, "PATH_TAPS": taps}),
            "",
            float_array("selftest_scales", scales),
            float_array("selftest_paths", paths.swapaxes(1, 2)),
            short_array("selftest_inputs", inputs),
            float_array("selftest_drives", drives),
        ]
    )
