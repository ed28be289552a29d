"""Progress reports and timings, by stage."""

from collections.abc import Callable
from time import perf_counter

ProgressCallback = Callable[[float, str], None]


class Progress:
    """Turns passes over the tensor into one fraction that only rises."""

    def __init__(self, callback: ProgressCallback | None = None) -> None:
        self._callback = callback
        self._began = self._stage_began = perf_counter()
        self._timings: dict[str, float] = {}
        self._stage = ""
        self._fraction = self._start = self._end = self._passes_done = 0.0
        self._passes = 1.0

    def begin(self, stage: str, share: float, passes: float = 1.0) -> None:
        """Start a stage that takes `share` of the work that is left, in about `passes` passes."""
        self._close_stage()
        self._stage, self._passes, self._passes_done = stage, passes, 0.0
        self._start = self._fraction = self._end
        self._end += share * (1.0 - self._end)
        self.advance(0.0)

    def advance(self, passes: float) -> None:
        """Count part of a pass. The callback may raise, which stops the work."""
        self._passes_done += passes
        if self._callback is not None:
            done = self._passes_done / self._passes
            if done > 0.9:
                # A stage may need more passes than expected: slow down, and never arrive.
                done = 1.0 - 0.01 / (done - 0.8)
            self._fraction = max(self._fraction, self._start + done * (self._end - self._start))
            self._callback(self._fraction, self._stage)

    def finish(self) -> dict[str, float]:
        """Report completion, and return the seconds of each stage."""
        self._close_stage()
        if self._callback is not None:
            self._callback(1.0, "done")
        return {**self._timings, "total": perf_counter() - self._began}

    def _close_stage(self) -> None:
        now = perf_counter()
        if self._stage:
            self._timings[self._stage] = self._timings.get(self._stage, 0) + now - self._stage_began
        self._stage_began = now
