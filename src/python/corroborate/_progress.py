"""Shows how a long run is going."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

Progress = bool | Callable[[str], None]

# The seconds before anything is shown, and between two lines where one cannot be drawn over.
QUIET = 2.0
LINE_EVERY = 5.0


@contextlib.contextmanager
def watching(progress: Progress) -> Iterator[Callable[[str], None]]:
    """Gives a function for the native side, which calls it again and again with the latest text."""
    started, shown = time.monotonic(), ""
    due = started + QUIET
    can_redraw = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())

    def watch(text: str) -> None:
        nonlocal due, shown
        now = time.monotonic()
        if callable(progress):
            if text != shown:
                progress(text)
            shown = text
        elif progress and now >= due and sys.stderr is not None:
            line = f"corroborate: {now - started:.0f} s, {text}"
            print(
                f"\r{line:{len(shown)}}" if can_redraw else line,
                end="" if can_redraw else "\n",
                file=sys.stderr,
                flush=True,
            )
            due, shown = now + (0.2 if can_redraw else LINE_EVERY), line

    try:
        yield watch
    finally:
        if shown and can_redraw and not callable(progress):
            print(f"\r{'':{len(shown)}}\r", end="", file=sys.stderr, flush=True)
