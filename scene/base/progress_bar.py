"""The progress bar of a run."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from .progress import listening


@contextmanager
def progress_bar(total: int, unit: str, *, is_shown: bool, delay: float = 0) -> Iterator[tqdm]:
    """It names the phases between pieces, and its clock runs on through them. It appears after `delay` seconds."""
    with tqdm(total=total, unit=unit, unit_scale=total >= 10_000, disable=not is_shown, delay=delay, miniters=0) as bar:
        if not is_shown:
            yield bar
            return
        ended = threading.Event()

        def tick() -> None:
            while not ended.wait(1):
                bar.update(0)

        ticking = threading.Thread(target=tick, daemon=True)
        ticking.start()
        try:
            with listening(lambda words: bar.set_postfix_str(words, refresh=False)):
                yield bar
        finally:
            ended.set()
            ticking.join()
