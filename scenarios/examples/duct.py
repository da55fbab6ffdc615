"""Fan noise in a duct, with a loudspeaker whose sound also reaches the reference microphone upstream."""

from quietzone import scene as qs
from quietzone.analysis import plot
from quietzone.control import MultipointControl
from quietzone.scenarios.study import Study

duct = qs.Duct((6, 0.3, 0.2), ends=(0.5, "open"), attenuation=0.5)
scene = qs.Scene(
    region=qs.Cuboid((1.0, 0.3, 0.2), center=(5, 0, 0), grid=(9, 4, 3)),
    microphones=qs.MicrophoneArray([(4.2, 0.15, 0)], snr_db=40),
    loudspeakers=qs.LoudspeakerArray([(3, 0.15, 0)], response=qs.Driver(40), max_level_db=80),
    noise=qs.NoiseSource((0.2, 0.08, 0.03), level_db=65, signal=qs.BandNoise(50, 450)),
    references=qs.MicrophoneArray([(1, 0, 0.1)], snr_db=50),
    acoustics=duct,
)
neutralized = scene.replace(feedback=qs.Feedback(neutralization=qs.GainPhaseError(gain_db=0.5, phase_deg=2)))
controllers = {"MPC": MultipointControl()}


def run(study: Study) -> None:
    print(f"The first cross mode cuts on at {duct.cut_on_frequency:.0f} Hz")
    tones = study.evaluate("duct", scene, controllers, range(40, 801, 20))
    study.figure("duct-layout", plot.layout(scene))
    study.figure("duct-by-frequency", plot.by_frequency(tones))

    runs = {
        name: study.evaluate_broadband(f"duct-{name}", each, controllers, duration=20, latency=0.001)
        for name, each in (("neutralized", neutralized), ("feedback", scene.replace(feedback=qs.Feedback())))
    }
    study.figure("duct-over-time", plot.over_time(runs))
    study.figure("duct-spectra", plot.spectra(runs["neutralized"]))
