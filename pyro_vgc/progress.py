"""Progress: a bar where someone is watching, and a few plain lines in a log."""

import sys
import time
from typing import Any

from tqdm.auto import tqdm

# In seconds: when a log hears of a run that is still going.
_REMINDERS = (30.0, 300.0, 3000.0)


def _is_watched() -> bool:
    """On a terminal, or in a notebook, whose kernel has imported IPython."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or bool(getattr(sys.stderr, "isatty", lambda: False)())


class Progress:
    """Counts steps of a run on standard error, unless it is not `shown`. `style` is for tqdm.

    A run that ends within `after` seconds shows nothing.
    """

    def __init__(self, shown: bool, title: str, after: float = 0.0, **style: Any) -> None:
        self.bar: Any = tqdm(desc=title, delay=after, **style) if shown and _is_watched() else None
        self.is_logged = shown and self.bar is None and sys.stderr is not None
        self.title, self.began = title, time.monotonic()
        self.after, self.reminders = after, [after, *_REMINDERS] if after else list(_REMINDERS)

    def stage(self, title: str) -> None:
        self.title = title
        if self.bar is not None:
            self.bar.set_postfix_str("", refresh=False)
            self.bar.set_description_str(title)

    def note(self, text: str) -> None:
        if self.bar is not None:
            self.bar.set_postfix_str(text, refresh=False)

    def say(self, text: str) -> None:
        if self.bar is not None:
            self.bar.write(text, file=self.bar.fp)
        elif self.is_logged:
            print(f"pyro_vgc: {text}", file=sys.stderr, flush=True)

    def tick(self) -> None:
        if self.bar is not None:
            self.bar.update()
        elif self.reminders and self._seconds > self.reminders[0]:
            self.say(f"{self.title} (still running after {self.reminders.pop(0):.0f} s)")

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
        elif self._seconds >= self.after:
            self.say(f"{self.title} ({self._seconds:.1f} s)")

    @property
    def _seconds(self) -> float:
        return time.monotonic() - self.began
