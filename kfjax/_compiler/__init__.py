"""A compiler from the jaxpr of one track to machine code for many. It knows nothing of filters.

`reader` interprets a jaxpr into a `graph` of scalar operations, loops and branches, and takes its
reverse-mode derivative on the way. `kernel` adds the reads and writes of a batch, `llvm` writes the
graph as LLVM IR with one track in each vector lane, and `native` compiles and calls it.
"""
