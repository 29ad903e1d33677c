"""What a client's and a server's connection share: the states, and the data phase's events."""

from abc import ABC, abstractmethod
from enum import Enum, auto

from pathgauge.base.errors import Failure
from pathgauge.base.units import NS_PER_MS, NS_PER_S, Now
from pathgauge.metrics.capacity.load import SenderReading
from pathgauge.metrics.capacity.record import FlowRecord
from pathgauge.protocols.udpstp.actions import Action, Mark, Reading
from pathgauge.protocols.udpstp.channel import Channel
from pathgauge.protocols.udpstp.load.rate_control import RateControl
from pathgauge.protocols.udpstp.load.receiver import LoadReceiver
from pathgauge.protocols.udpstp.load.role import Role
from pathgauge.protocols.udpstp.load.sender import LoadSender
from pathgauge.protocols.udpstp.messages import Setup

# How long past the test's time a server waits for the last sub-interval, and then for STOP2.
GRACE_NS = 500 * NS_PER_MS


class State(Enum):
    """A connection only moves down this list, and can close from anywhere."""

    SETUP = auto()  # client: Setup Request sent
    READY = auto()  # Setup accepted, Activation not yet requested
    ACTIVATION = auto()  # client: Activation Request sent
    RUNNING = auto()
    STOPPING = auto()  # sending STOP2 (RFC 9946 §9)
    CLOSED = auto()


class Connection(ABC):
    """Events go in with the time; actions come out. Call `on_timer` only once it is due."""

    setup_request: Setup  # set by each subclass

    def __init__(self, record: FlowRecord, channel: Channel, state: State, until_ns: int) -> None:
        self.record = record
        self.state = state
        self.failure: Failure | None = None
        self._channel = channel
        self._control_deadline_ns = until_ns
        self.role: Role | None = None  # None until the data phase
        self._ends_ns = self._stopping_since_ns = 0

    @property
    def deadline_ns(self) -> int:
        return self.role.deadline_ns if self.role else self._control_deadline_ns

    @property
    def cursor(self) -> int:
        """Where the engine's reading for `on_timer` starts."""
        return self.role.cursor if self.role else 0

    def on_datagram(self, datagram: bytes, arrival_ns: int, now: Now) -> list[Action]:
        if self.state is State.CLOSED:
            return []
        if self.role is None:
            return self._on_control(datagram, arrival_ns, now)
        return self.role.on_datagram(datagram, arrival_ns, now) + self._review(self.role, now)

    def on_timer(self, reading: Reading | None, now: Now) -> list[Action]:
        if self.role is None or reading is None:
            return self.close(self._control_timeout())
        return self.role.on_timer(reading, now) + self._review(self.role, now)

    def on_path_mtu(self, mtu_bytes: int) -> None:
        if isinstance(self.role, LoadSender):
            self.role.on_path_mtu(mtu_bytes)

    def on_last_reading(self, reading: SenderReading) -> None:
        if isinstance(self.role, LoadSender):
            self.role.keep_reading(reading)

    @abstractmethod
    def on_connected(self, own_address: str, peer_address: str) -> None: ...

    @abstractmethod
    def on_unreachable(self, port_closed: bool, reason: str) -> None:
        """An ICMP error. Anyone can forge one, so a running test leaves it to its timeouts."""

    def stop(self, now: Now, failure: Failure | None = None) -> list[Action]:
        """Ends the test with the STOP2 exchange, if it is running."""
        if self.role is None:
            return self.close(failure)
        if self.state is not State.RUNNING:
            return []
        self._fail(failure)
        self.state, self._stopping_since_ns = State.STOPPING, now.monotonic_ns
        return self.role.begin_stop(now)

    def close(self, failure: Failure | None = None) -> list[Action]:
        if self.state is not State.CLOSED:
            self._fail(failure)
            self.state = State.CLOSED
        return []

    def _fail(self, failure: Failure | None) -> None:
        self.failure = self.failure or failure
        self.record.ended_early = self.failure is not None

    def _run(self, sends: bool, control: RateControl, now: Now) -> list[Action]:
        settings = self.record.settings
        kind = LoadSender if sends else LoadReceiver
        self.role = kind(self.record, self._channel, control, now)
        self.state = State.RUNNING
        self.record.started_wall_ns = now.wall_ns
        self._ends_ns = now.monotonic_ns + settings.duration_s * NS_PER_S
        return [Mark(settings.dscp << 2 | settings.ecn), *self.role.start(now)]

    def _has_all_intervals(self, role: Role) -> bool:
        return role.reported_intervals >= self.record.settings.sub_interval_count

    @abstractmethod
    def _on_control(self, datagram: bytes, arrival_ns: int, now: Now) -> list[Action]: ...

    @abstractmethod
    def _control_timeout(self) -> Failure: ...

    @abstractmethod
    def _review(self, role: Role, now: Now) -> list[Action]:
        """After each event of the data phase: whether to stop, or to close."""
