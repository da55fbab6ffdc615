"""The paper's scene in the reference room, against pyroomacoustics' compute_rir. The baseline needs 10 GB."""

import numpy as np
import plain
from measuring import in_fresh_process, report, seconds
from pra_rooms import exact_image_sum, place, shoebox_like
from scenes import FREQUENCIES, REFERENCE_ROOM, error_db

SOURCES = np.vstack([plain.LOUDSPEAKERS, plain.SOURCE])
RECEIVERS = np.vstack([plain.MICROPHONES, plain.SCORED])


def theirs(room):
    return seconds(place(shoebox_like(room), SOURCES + room.origin, RECEIVERS + room.origin).compute_rir)


def ours(room):
    return seconds(lambda: room.transfer(SOURCES, RECEIVERS, FREQUENCIES), 3)


if __name__ == "__main__":
    baseline, baseline_peak = in_fresh_process(theirs, REFERENCE_ROOM)
    report("compute_rir at 4 kHz, order 27: time, peak memory", f"{baseline:.0f} s, {baseline_peak:.1f} GB")
    for room in (REFERENCE_ROOM, REFERENCE_ROOM.replace(absorption=0.3, max_order=55)):
        time, peak = in_fresh_process(ours, room)
        found = room.transfer(SOURCES, RECEIVERS, FREQUENCIES).values[:, ::300]
        error = max(map(error_db, found, exact_image_sum(room, SOURCES, RECEIVERS[::300], FREQUENCIES)))
        report(f"transfer, order {room.max_order}: time, peak memory", f"{time:.2f} s, {peak:.2f} GB", "1 GB")
        report("  error at the worst frequency", f"{error:.0f} dB", "-60 dB")
        if room is REFERENCE_ROOM:
            report("  speed-up", f"{baseline / time:.0f}x", "25x")
