"""Read a compiled GPU program's text for what its time loop costs."""

import re
from typing import NamedTuple

_LAUNCH = re.compile(r" (fusion|copy|custom-call|conditional)\(")
_LOOP = re.compile(r" while\(.*body=%?([\w.\-]+)")
_TRIPS = re.compile(r'"known_trip_count":\{"n":"(\d+)"')


class Block(NamedTuple):
    launches: float  # per model step
    round_trips: int  # places inside the block at which the device waits for the host


def busiest_block(text: str, block: int) -> Block | None:
    """The dearest block of steps; None if the program has none.

    A block is a loop with a trip count that divides `block`, directly inside a loop that has no trip count.
    """
    bodies = {match[1]: match[2].splitlines() for match in re.finditer(r"%?([\w.\-]+) \(.*\{\n((?:  .*\n)+)\}", text)}

    def loops(body: str) -> list[tuple[str, int | None]]:
        found = [(_LOOP.search(line), _TRIPS.search(line)) for line in bodies[body]]
        return [(loop[1], int(trips[1]) if trips else None) for loop, trips in found if loop]

    def launches(body: str) -> int:
        inner = sum((trips or 1) * launches(loop) for loop, trips in loops(body))
        return sum(bool(_LAUNCH.search(line)) for line in bodies[body]) + inner

    def waits(body: str) -> int:
        branches = sum(" conditional(" in line for line in bodies[body])
        return branches + sum((trips is None) + waits(loop) for loop, trips in loops(body))

    open_ended = {loop for body in bodies for loop, trips in loops(body) if trips is None}
    blocks = [
        Block(launches(outer) / block, waits(inner))
        for outer in open_ended
        for inner, trips in loops(outer)
        if trips and block % trips == 0
    ]
    return max(blocks, default=None)
