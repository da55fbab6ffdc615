"""Traffic noise through an open window, with loudspeakers in its opening, scored by the transmitted power."""

from quietzone import scene as qs
from quietzone.analysis import plot
from quietzone.control import MultipointControl, RemoteMicrophoneControl
from quietzone.scenarios.study import Study

across = (-0.2, 0, 0.2)
scene = qs.Scene(
    region=qs.Hemisphere(2.5, count=120),
    microphones=qs.MicrophoneArray([(0.4, 1.5 * y, 1.5 * z) for y in across for z in across], snr_db=40),
    loudspeakers=qs.LoudspeakerArray([(0, y, z) for y in across for z in across]),
    noise=qs.PlaneWave((-1, 0.3, -0.3), level_db=70, distance=3, signal=qs.BandNoise(100, 600)),
    acoustics=qs.Window(width=0.6, height=0.6),
)
controllers = {"MPC": MultipointControl(), "Remote microphones": RemoteMicrophoneControl()}


def run(study: Study) -> None:
    tones = study.evaluate("window", scene, controllers, range(100, 1501, 50))
    traffic = study.evaluate_broadband("window-traffic", scene, controllers, duration=10, taps=64, latency=0.001)
    study.figure("window-layout", plot.layout(scene))
    study.figure("window-by-frequency", plot.by_frequency(tones))
    study.figure("window-field", plot.field_before_and_after(tones, frequency=500, width=4))
    study.figure("window-bands", plot.bands(traffic))
