"""A program whose reverse derivative computes each shared value once.

The CPU compiler gives each derivative a loop of its own, and repeats in it all the arithmetic that it depends
on. Storing the values that several operations read also stores their derivatives, and ends the repeats.
"""

import collections
import dataclasses
from typing import Any

from jaxpop.compiler.fusion import together
from jaxpop.compiler.program import Operation, Program

_WORTH_STORING = 3  # operations


class _Stored:
    """Stands in for a primitive in a program's list of operations."""

    name = "stored"
    multiple_results = True

    def get_bind_params(self, params: Any) -> Any:
        return params

    def bind(self, value: Any) -> Any:
        return together([value], 0)


def with_sharing(program: Program) -> Program:
    old = program.structure
    readers = collections.Counter(slot for operation in old.body for slot in operation.inputs)
    behind: collections.Counter[int] = collections.Counter()  # operations since a stored value
    body = []
    for operation in old.body:
        body.append(operation)
        for slot in operation.outputs:
            behind[slot] = 1 + sum(behind[source] for source in operation.inputs)
            if readers[slot] > 1 and behind[slot] >= _WORTH_STORING:
                body.append(Operation(_Stored(), {}, (slot,), (slot,)))
                behind[slot] = 0
    structure = dataclasses.replace(old, digest=f"shared {old.digest}", body=tuple(body))
    return dataclasses.replace(program, structure=structure)
