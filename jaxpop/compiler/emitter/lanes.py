"""Choose what a CPU kernel's vector lanes hold: members, or the elements of one member's long arrays.

Members fill the lanes in any operation, but a tile of them takes many times the memory, and few members leave lanes
idle. Elements fill them only where an array is worked through in order. The results are the same to the bit, so the
choice rests on a count of each kernel's instructions.
"""

from jaxpop.compiler.emitter.emission import Emission
from jaxpop.compiler.emitter.ir import Branch, Loop, Region, Value
from jaxpop.compiler.emitter.tensors import LONG

ELEMENT_LANES = 8  # one vector of AVX-512, and several of narrower ones, whose waits then overlap

_UNKNOWN_PASSES = 100  # of a loop whose length is not fixed, such as the time loop
_CACHE = 2**20  # bytes that a core has to itself
_BEYOND_THE_CACHE = 4  # times as long as an instruction takes within it
_ROOM_FOR_FEWER = 1.5  # times the instructions, which are worth it for also suiting a few members


def has_long_arrays(emission: Emission) -> bool:
    """Whether a member has an array whose elements could fill the lanes."""
    return any(buffer.varying and buffer.size >= LONG for buffer in emission.live.buffers)


def favours_elements(by_members: Emission, by_elements: Emission, members: int) -> bool:
    """Whether the second kernel is the better, if the first would hold this many members in a vector."""
    workspace = by_members.live.offsets(members, 0)[1]
    slowness = _BEYOND_THE_CACHE if workspace > _CACHE else 1
    share = _instructions(by_members, by_members.live.root, members) / members
    return _instructions(by_elements, by_elements.live.root, ELEMENT_LANES) <= _ROOM_FOR_FEWER * slowness * share


def _instructions(emission: Emission, region: Region, lanes: int) -> float:
    """Those that one pass through a region executes, roughly. Of a branch, the shorter side is the usual one."""

    def of(statement: Value | Loop | Branch) -> float:
        if isinstance(statement, Value):
            return lanes if statement.op in ("load", "store") and statement.args[0].varying else 1
        sides = [_instructions(emission, inner, lanes) for inner in statement.regions]
        return min(sides) if isinstance(statement, Branch) else sides[0] * (statement.passes or _UNKNOWN_PASSES)

    return sum(map(of, emission.live.statements(region)))
