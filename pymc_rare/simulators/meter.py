"""Count the real calls of a user's black boxes wherever in a model they are, and hold them to ``max_calls``."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from pymc_rare.tags import saved

#: A run keeps the inputs of this many failed calls, and counts the rest.
KEPT_FAILURES = 1000
#: What a black box can return: True or False, numbers that are all 0 or 1, or any other numbers.
BOOLEANS, INDICATORS, QUANTITIES = "booleans", "indicators", "quantities"


class OutOfCalls(BaseException):
    """A batch would pass ``max_calls``. Like Ctrl-C it ends the run, so no handler of errors may catch it."""


@saved("failed_call")
@dataclass(frozen=True)
class FailedCall:
    """A call that gave no answer."""

    box: str
    status: str  #: "error", "timeout", "died" or "nan".
    message: str
    inputs: dict[str, float]
    on_error: str


@saved("call_log")
@dataclass
class CallLog:
    """The calls of one run."""

    calls: int = 0
    failed: int = 0
    failures: list[FailedCall] = field(default_factory=list)
    returned: tuple[str, ...] = ()  #: The kinds of result that were seen, also from the cache or a store.

    def saw(self, *kinds: str) -> None:
        self.returned = tuple(sorted({*self.returned, *kinds}))


@dataclass
class Meter:
    """A log, with what black boxes need to know of the run that calls them."""

    log: CallLog = field(default_factory=CallLog)
    limit: int | None = None
    lease: str = ""  #: A file that exists while the run lasts. Child processes end when it goes.
    isolates: bool = False  #: Whether a function that has ``on_error`` runs in a child process, which may die.
    is_probing: bool = False  #: Whether the calls test the simulator, so that no store may answer or keep them.
    listener: Callable[[], None] | None = None  #: Told of every call that ends.

    def reserve(self, calls: int) -> None:
        if self.limit is not None and self.log.calls + calls > self.limit:
            raise OutOfCalls

    def add(self, more: CallLog) -> None:
        log = self.log
        log.calls, log.failed = log.calls + more.calls, log.failed + more.failed
        log.failures += more.failures[: KEPT_FAILURES - len(log.failures)]
        log.saw(*more.returned)
        if self.listener is not None:
            self.listener()

    def for_worker(self) -> "Meter":
        """Return a meter for work done elsewhere, whose log is to be added to this one's."""
        return Meter(lease=self.lease, isolates=self.isolates, is_probing=self.is_probing)


_meter: ContextVar[Meter | None] = ContextVar("meter", default=None)


def current_meter() -> Meter:
    """Return the meter of the run that is going on, or one that nobody reads."""
    return _meter.get() or Meter()


@contextmanager
def metered(meter: Meter) -> Iterator[Meter]:
    token = _meter.set(meter)
    try:
        yield meter
    finally:
        _meter.reset(token)
