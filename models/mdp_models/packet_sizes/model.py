"""Zhou and Saad, Sections II and V and Appendix A: updates of several packets, on lossy channels.

Every combination of ages and packets is kept, reachable or not, as in the paper's figures.
"""

from collections.abc import Sequence
from functools import cache
from itertools import product
from numbers import Integral, Real
from typing import Any, NamedTuple

from mdp_core.errors import InputError
from mdp_core.model import MDP, Budget, Coupled, Number, Outcomes, build, family

ACTIONS = ("continue", "restart", "idle")


class Device(NamedTuple):
    device_age: int
    receiver_age: int
    packets_left: int


class BufferedDevice(NamedTuple):
    buffer_age: int
    device_age: int
    receiver_age: int
    packets_left: int


def device(
    packets: int, success: Number, device_cap: int, receiver_cap: int, generation_slots: int = 0
) -> MDP:
    """Updates generated at will: at once, (6)–(10), or over some slots, (43) and (44)."""
    full = packets + max(generation_slots - 1, 0)

    def actions(s: Device) -> Sequence[str]:
        return ["idle"] if s.packets_left > packets else ACTIONS

    def step(s: Device, action: str) -> Outcomes[Device]:
        cost, left = s.receiver_age, s.packets_left
        older = Device(min(s.device_age + 1, device_cap), min(cost + 1, receiver_cap), left)
        sampled = Device(0, older.receiver_age, full)
        if action == "idle":
            yield 1, older._replace(packets_left=left - (left > packets)), cost
        elif action == "continue":
            delivered = Device(0, min(s.device_age + 1, receiver_cap), full)
            yield success, delivered if left == 1 else older._replace(packets_left=left - 1), cost
            yield 1 - success, older, cost
        elif generation_slots:
            yield 1, sampled, cost
        else:
            yield success, Device(1, older.receiver_age, packets - 1), cost
            yield 1 - success, sampled, cost

    every = product(range(device_cap + 1), range(receiver_cap + 1), range(1, full + 1))
    return build(Device(0, 0, full), actions, step, states=[Device(*s) for s in every])


def buffered_device(
    packets: int,
    success: Number,
    arrival: Number,
    device_cap: int,
    receiver_cap: int,
    buffer_cap: int,
) -> MDP:
    """Updates that arrive at random and wait in a buffer of one, (28)–(37)."""

    def step(s: BufferedDevice, action: str) -> Outcomes[BufferedDevice]:
        cost, left = s.receiver_age, s.packets_left
        older, stale = min(s.device_age + 1, device_cap), min(cost + 1, receiver_cap)
        for chance, waited in ((arrival, 1), (1 - arrival, s.buffer_age + 1)):
            buffer, loaded = min(waited, buffer_cap), min(waited, device_cap)
            if action == "idle":
                yield chance, BufferedDevice(buffer, older, stale, left), cost
                continue
            if action == "restart":
                sent, lost = (loaded, stale, packets - 1), (loaded, stale, packets)
            else:
                delivered = (loaded, min(s.device_age + 1, receiver_cap), packets)
                sent = delivered if left == 1 else (older, stale, left - 1)
                lost = (older, stale, left)
            yield chance * success, BufferedDevice(buffer, *sent), cost
            yield chance * (1 - success), BufferedDevice(buffer, *lost), cost

    ages = (range(cap + 1) for cap in (buffer_cap, device_cap, receiver_cap))
    every = [BufferedDevice(*s) for s in product(*ages, range(1, packets + 1))]
    return build(BufferedDevice(0, 0, 0, packets), ACTIONS, step, states=every)


@family(
    caps={
        "device_age": "device_age_cap",
        "receiver_age": "receiver_age_cap",
        "buffer_age": "buffer_age_cap",
    }
)
def system(
    packets: Sequence[int] | int = (4, 4),
    success: Sequence[Number] | Number = (0.7, 0.7),
    channels: int = 1,
    device_age_cap: int = 10,
    receiver_age_cap: int = 10,
    arrival: Sequence[Number] | Number | None = None,
    buffer_age_cap: int = 10,
    generation_slots: Sequence[int] | int = 0,
) -> Coupled:
    """Devices that share `channels`; by default those of Fig. 4(a).

    A list has one entry per device, and a single value serves them all.
    """
    for name, value in [
        ("channels", channels),
        ("device_age_cap", device_age_cap),
        ("receiver_age_cap", receiver_age_cap),
        ("buffer_age_cap", buffer_age_cap),
    ]:
        _require_whole(name, value, least=1)

    @cache  # thirty like devices are built once
    def component(packets: int, success: Any, arrival: Any, generation_slots: int) -> MDP:
        _require_whole("packets", packets, least=2)
        _require_whole("generation_slots", generation_slots, least=0)
        if not (isinstance(success, Real) and 0 < float(success) <= 1):
            raise InputError(f"success={success!r}: give a probability above 0.")
        caps = device_age_cap, receiver_age_cap
        if arrival is None:
            return device(packets, success, *caps, generation_slots)
        if not (isinstance(arrival, Real) and 0 <= float(arrival) <= 1):
            raise InputError(f"arrival={arrival!r}: give a probability.")
        if generation_slots:
            raise InputError(
                "Updates either arrive or are generated: drop arrival or generation_slots."
            )
        return buffered_device(packets, success, arrival, *caps, buffer_age_cap)

    settings = per_device(
        packets=packets, success=success, arrival=arrival, generation_slots=generation_slots
    )
    scheduled = Budget(["continue", "restart"], at_most=channels)
    return Coupled([component(*setting) for setting in settings], [scheduled])


def per_device(**parameters: Any) -> list[tuple[Any, ...]]:
    """One tuple of the parameters for each device."""
    lists = {
        k: v for k, v in parameters.items() if hasattr(v, "__len__") and not isinstance(v, str)
    }
    lengths = {len(values) for values in lists.values()} or {1}
    if len(lengths) > 1 or 0 in lengths:
        found = ", ".join(f"{name} has {len(values)}" for name, values in lists.items())
        raise InputError(f"Give each list one entry per device, and at least one: {found}.")
    return [
        tuple(value[k] if name in lists else value for name, value in parameters.items())
        for k in range(lengths.pop())
    ]


def _require_whole(name: str, value: Any, least: int) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name}={value!r}: give a whole number, at least {least}.")
