"""What every party to the stress test does: take steps in a seeded order, and count them."""

import random
import threading
import time
from collections import Counter
from collections.abc import Callable

PERIOD_SECONDS = 10


class Schedule:
    """All work together for a part of each period, so a light run has races as a full one does."""

    def __init__(self, busy: float) -> None:
        self._busy = busy
        self._start = time.monotonic()
        self.over = threading.Event()

    def goes_on(self, pause: float) -> bool:
        self.over.wait(pause)
        into = (time.monotonic() - self._start) % PERIOD_SECONDS
        return not self.over.wait(
            PERIOD_SECONDS - into if into > self._busy * PERIOD_SECONDS else 0
        )


class Actor:
    # The most seconds between two steps.
    pause = 0.0

    def __init__(self, name: str, seed: int) -> None:
        self.name = name
        self.chance = random.Random(f"{seed} {name}")
        self.counts: Counter[str] = Counter()
        # The number of the step that is running, and what it does.
        self.doing: tuple[int, str] | None = None
        self._taken = 0

    def steps(self) -> list[Callable[[], None]]:
        raise NotImplementedError

    def excuse(self, error: Exception) -> str | None:
        """The kind of an error that the other actors can cause."""
        return None

    def run(self, schedule: Schedule) -> None:
        while True:
            steps = self.steps()
            for step in self.chance.sample(steps, len(steps)):
                if not schedule.goes_on(self.chance.uniform(0, self.pause)):
                    return
                self._take(step, is_disturbed=True)

    def run_undisturbed(self) -> None:
        """Takes each step once, and excuses no error."""
        for step in dict.fromkeys(self.steps()):
            self._take(step, is_disturbed=False)

    def note(self, detail: object) -> None:
        """Adds to what a fault will say of this step."""
        if self.doing:
            self.doing = (self._taken, f"{self.doing[1]}, {detail}")

    def _take(self, step: Callable[[], None], is_disturbed: bool) -> None:
        name = step.__name__.replace("_", " ")
        self._taken += 1
        self.doing = (self._taken, name)
        try:
            step()
            self.counts[name] += is_disturbed
        except Exception as error:
            excuse = self.excuse(error) if is_disturbed else None
            if not excuse:
                error_text = f"{type(error).__name__}: {error}"
                raise AssertionError(f"{self.name}, {self.doing[1]}. {error_text}") from error
            self.counts[f"stopped, {excuse}"] += 1
        finally:
            self.doing = None
