"""Reports a run's progress from the worker to the server, a few times a second."""

import math
import time
from collections.abc import Callable

from pannier.core.results import Progress
from pannier.service.messages import JobProgress

_UPDATE_SECONDS = 0.1
_MIN_PATHS_RATIO = 1.25  # the least ratio between the paths of two kept estimates, which bounds their number
_WARM_UP_SECONDS = 0.5  # how long to measure the pace before trusting a forecast
_OVERRUN_FACTOR = 20  # a forecast of this many times the limit is not worth waiting out


class TooSlowError(Exception):
    """Raised to end a run that is forecast to far exceed its time limit."""


class ProgressTracker:
    """A `progress` callback that sends throttled updates, and keeps a thinned history of the estimates.

    A run with a fixed number of paths (`is_budget`) has a steady pace, so it is ended early if it is forecast to take
    far longer than `seconds`.
    """

    def __init__(self, send: Callable[[JobProgress], object], is_budget: bool, seconds: float) -> None:
        self.latest = JobProgress()
        self._send, self._is_budget, self._seconds, self._sent = send, is_budget, seconds, -math.inf
        self._first: tuple[float, float] | None = None

    def __call__(self, progress: Progress) -> None:
        now, before = time.monotonic(), self.latest
        estimate = None if progress.estimate is None else progress.estimate.to_dict()
        if estimate is not None and not all(isinstance(x, float) and math.isfinite(x) for x in estimate.values()):
            estimate = None
        is_same_run = progress.paths >= before.paths
        kept = before.estimates if is_same_run else ()
        if estimate is not None and estimate != before.estimate:
            # In a run to tolerance, an estimate arrives one report after its paths.
            paths = (not self._is_budget and is_same_run and before.paths) or progress.paths
            if not kept or paths > _MIN_PATHS_RATIO * kept[-1]["paths"]:
                kept = (*kept, {"paths": paths, **estimate})
        self.latest = JobProgress(max(before.progress, float(progress.fraction)), int(progress.paths), estimate, kept)
        if now - self._sent >= _UPDATE_SECONDS:
            self._sent = now
            self._send(self.latest)
        if self._is_budget and progress.paths:
            self._forecast(now, progress.fraction)

    def _forecast(self, now: float, fraction: float) -> None:
        """Raises if the pace since the first report implies a remaining time far above the limit."""
        started, start = self._first = self._first or (now, fraction)
        elapsed, gain = now - started, fraction - start
        if (
            elapsed > _WARM_UP_SECONDS
            and gain > 0
            and elapsed * (1 - fraction) / gain > _OVERRUN_FACTOR * self._seconds
        ):
            raise TooSlowError
