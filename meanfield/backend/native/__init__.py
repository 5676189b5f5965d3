"""The native kernels of `scheme=remap` for CPUs, in C++.

`build` compiles them, `loading` chooses and loads a library, and `primitives` lets JAX transform
their calls. docs/extending.md says how the C++ is laid out.
"""
