"""Time-domain control in the reference room: 16 loudspeakers, 48 microphones, 512 taps at 2 kHz."""

from measuring import in_fresh_process, report, seconds
from scenes import PAPER_METHODS, REFERENCE_ROOM, paper_scene

from quietzone.analysis import evaluate_broadband
from quietzone.control import LearnedKernelControl

METHODS = PAPER_METHODS | {"learned": LearnedKernelControl()}
SCENE = paper_scene(40, acoustics=REFERENCE_ROOM)


def whole_call(method, duration):
    """Room responses, design, control, scoring and the causal bound all count."""
    options = {"duration": duration, "sample_rate": 2000, "taps": 512, "response_taps": 512}
    return seconds(lambda: evaluate_broadband(SCENE, {method: METHODS[method]}, **options))


if __name__ == "__main__":
    for method in METHODS:
        (short, short_peak), (long, long_peak) = (in_fresh_process(whole_call, method, each) for each in (60, 300))
        pace = (long - short) / 240
        report(
            f"{method}: times real time once running, fixed cost", f"{1 / pace:.1f}x, {short - 60 * pace:.0f} s", "5x"
        )
        report("  the whole call, for 60 s and for 300 s", f"{60 / short:.1f}x, {300 / long:.1f}x")
        report("  peak memory", f"{short_peak:.2f}, {long_peak:.2f} GB", "no growth")
