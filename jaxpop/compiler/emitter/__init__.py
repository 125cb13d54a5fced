"""Emit a vmapped JAX function as one kernel, through LLVM. A whole time loop then keeps its state in registers.

`emission.emit` turns the jaxpr into the emitter's own form. `cpu` runs that with members in vector lanes, and `ptx`
compiles it for NVIDIA cards with one thread per member.
"""
