"""The emulated card's memory, in which every access is checked.

Each array and each variable is a region. An address has the region's number in its high bits and an offset in the low
ones, so an index that runs off one array never lands in another.
"""

import numpy as np

SPACES = {"param": 1, "global": 2, "const": 4, "local": 8}
ANY_SPACE = sum(SPACES.values())  # for a generic address
GARBAGE = 0xCD  # as a byte of any integer or float, it gives a huge negative number

_OFFSET_BITS = 40

# It gives the place on the host, or null for a bad access, whose address it leaves in the table's first word.
LOCATE = f"""
define internal ptr @locate(ptr %table, i64 %address, i64 %size, i64 %spaces, i64 %stores) {{
  %region = lshr i64 %address, {_OFFSET_BITS}
  %offset = and i64 %address, {2**_OFFSET_BITS - 1}
  %rows.at = getelementptr i64, ptr %table, i64 2
  %rows = load i64, ptr %rows.at
  %exists = icmp ult i64 %region, %rows
  br i1 %exists, label %check, label %bad
check:
  %base.at = getelementptr [4 x i64], ptr %table, i64 %region, i64 0
  %length.at = getelementptr i64, ptr %base.at, i64 1
  %space.at = getelementptr i64, ptr %base.at, i64 2
  %writable.at = getelementptr i64, ptr %base.at, i64 3
  %base = load ptr, ptr %base.at
  %length = load i64, ptr %length.at
  %space = load i64, ptr %space.at
  %writable = load i64, ptr %writable.at
  %end = add i64 %offset, %size
  %inside = icmp ule i64 %end, %length
  %low = sub i64 %size, 1
  %excess = and i64 %offset, %low
  %aligned = icmp eq i64 %excess, 0
  %common = and i64 %space, %spaces
  %in_space = icmp ne i64 %common, 0
  %allowed = icmp ule i64 %stores, %writable
  %placed = and i1 %inside, %aligned
  %permitted = and i1 %in_space, %allowed
  %sound = and i1 %placed, %permitted
  br i1 %sound, label %good, label %bad
good:
  %place = getelementptr i8, ptr %base, i64 %offset
  ret ptr %place
bad:
  store i64 %address, ptr %table
  ret ptr null
}}"""


def address_of(region):
    """The address of a region's first byte. Regions count from 0, and the addresses near null belong to none."""
    return (region + 1) << _OFFSET_BITS


class Memory:
    """The regions of one launch, each given as (name, space, array, whether the kernel may write to it)."""

    def __init__(self, regions):
        self._regions = regions
        rows = [(x.ctypes.data, x.nbytes, SPACES[space], writable) for _, space, x, writable in regions]
        self.table = np.array([(0, 0, len(rows) + 1, 0), *rows], np.uint64)

    def last_bad_access(self):
        row, offset = divmod(int(self.table[0, 0]), 2**_OFFSET_BITS)
        if offset >= 2 ** (_OFFSET_BITS - 1):  # just before the next region
            row, offset = row + 1, offset - 2**_OFFSET_BITS
        if not 0 < row < len(self.table):
            return f"address {int(self.table[0, 0]):#x}, which is in no array"
        name, space, array, writable = self._regions[row - 1]
        return f"byte {offset} of {name} ({array.nbytes} bytes, {space}{'' if writable else ', read only'})"
