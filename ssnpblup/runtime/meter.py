"""What each operator of the iterations costs: its seconds, beside the bytes that it must move."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

_this_thread = threading.local()


@dataclass
class Reading:
    seconds: float = 0.0
    bytes: float = 0.0


class Meter:
    """An operator's seconds leave out those of the operators that it calls."""

    def __init__(self) -> None:
        self.readings: dict[str, Reading] = {}
        self.inner = 0.0

    @contextmanager
    def running(self, rest: str) -> Iterator[None]:
        """`rest` names the time in no operator."""
        before, _this_thread.meter = getattr(_this_thread, "meter", None), self
        try:
            with metered(rest, 0):
                yield
        finally:
            _this_thread.meter = before

    def lines(self, iterations: int) -> Iterator[str]:
        for name, reading in sorted(self.readings.items(), key=lambda item: -item[1].seconds):
            speed = reading.bytes / max(reading.seconds, 1e-9) / 1e9
            moved = f", {reading.bytes / iterations / 1e6:,.1f} MB, {speed:.1f} GB/s" * bool(reading.bytes)
            yield f"{name}: {1000 * reading.seconds / iterations:,.1f} ms{moved}"


@contextmanager
def metered(name: str, moved: float) -> Iterator[None]:
    """`moved` counts each array once for every pass that reads it, and once for every pass that writes it."""
    meter: Meter | None = getattr(_this_thread, "meter", None)
    if meter is None:
        yield
        return
    outer, meter.inner, start = meter.inner, 0.0, time.perf_counter()
    try:
        yield
    finally:
        elapsed, reading = time.perf_counter() - start, meter.readings.setdefault(name, Reading())
        reading.seconds += elapsed - meter.inner
        reading.bytes += moved
        meter.inner = outer + elapsed
