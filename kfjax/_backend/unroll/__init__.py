"""A faster `vmap` for programs full of small matrices.

XLA's CPU code for a batch of 4 x 4 products is slow, and its code for elementwise work on a vector
is fast. So a traced program is read into a graph with one node for each matrix entry (`reader`,
`control`, `scans`), in which zeros, ones and repeated terms fold away (`graph`), and written out
again with each node a vector over the batch (`lanes`). An operation with no rule here runs as it
stands.
"""

from kfjax._backend.unroll.program import Effort, Program
from kfjax._backend.unroll.whole import needs_mark

__all__ = ["Effort", "Program", "needs_mark"]
