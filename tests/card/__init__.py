"""An emulator of an NVIDIA card, which executes PTX text on the CPU as the PTX instruction set defines it.

`parser` reads the text, `instructions` translates it to LLVM's with the help of `writer`, and `launcher` runs that on
arrays. `stand_in` sends jaxpop's runs there. NVIDIA's compiler and XLA's launch are not part of it.
"""

from tests.card.launcher import EmulatedKernel, MemoryFault, garbage
from tests.card.parser import UnknownPtx
from tests.card.stand_in import (
    ON_HARDWARE,
    assert_same_but_for_sums,
    counted_traffic,
    emulated_card,
    keeping_subnormals,
    real_card,
)

__all__ = [
    "ON_HARDWARE",
    "EmulatedKernel",
    "MemoryFault",
    "UnknownPtx",
    "assert_same_but_for_sums",
    "counted_traffic",
    "emulated_card",
    "garbage",
    "keeping_subnormals",
    "real_card",
]
