"""The graph of a kernel: it reads a block of tracks, runs a function, and writes the results.

The arguments of a kernel are its inputs and then its outputs. For ragged tracks three come before
those: the tracks in order of decreasing length, the first row of each track, and its length.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from kfjax._compiler import arrays
from kfjax._compiler.arrays import STEPS, Index, Indexed, Shape, Value, size_of
from kfjax._compiler.control import Sink
from kfjax._compiler.graph import INDEX, TRACKS, TYPES, Buffer, Graph, Node, Unsupported

# Builds the results for one track from its arguments. It may hand the rows of any to their sinks.
Function = Callable[[Graph, list[Value], Mapping[int, Sink]], list[Value]]

LAYOUT_ARRAYS = 3
_LAYOUT_TYPE = np.dtype(np.int32)
# For the lanes of tracks, and for one track: the largest array that is taken apart, and the largest
# that is taken out of memory. The loops over the arrays of one track have the lanes to themselves.
_SIZES = {True: (256, 256), False: (64, 7)}


class Port(NamedTuple):
    """An input or an output of a kernel.

    Attributes:
        shape: For one track. It starts with `STEPS` if there is a row for each step.
        per_track: Whether each track has its own. An output that is not is summed over the tracks
            of each chunk, and has a leading axis of chunks.
        pads_with_zeros: Whether an input's rows are zero after the end of a track, as those of a
            cotangent must be. Otherwise its last row repeats.
    """

    shape: Shape
    dtype: np.dtype
    per_track: bool
    pads_with_zeros: bool = False

    @property
    def per_step(self) -> bool:
        return bool(self.shape) and self.shape[0] is STEPS

    def type_for(self, steps: Any) -> jax.ShapeDtypeStruct:
        """For one track of this length."""
        shape = (steps, *self.shape[1:]) if self.per_step else self.shape
        return jax.ShapeDtypeStruct(shape, self.dtype)


class Variant(NamedTuple):
    """What a kernel is compiled for, beside its function. Counts and lengths are data."""

    ragged: bool
    vectorised: bool  # whether tracks share vectors, or run one at a time
    checkpoints: bool  # whether tracks are too long for reverse mode to keep every step


def build(
    function: Function,
    inputs: Sequence[Port],
    outputs: Sequence[Port],
    variant: Variant,
    vector_bytes: int,
) -> Graph:
    graph = Graph(*_SIZES[variant.vectorised], vector_bytes, variant.checkpoints)
    block = _Block(graph, variant)
    first = LAYOUT_ARRAYS if variant.ragged else 0
    buffers = []
    for i, port in enumerate([*inputs, *outputs], first):
        if size_of(port.shape[port.per_step :]) == math.inf:
            raise Unsupported(f"an argument or a result has the shape {port.shape}")
        if port.dtype not in TYPES:
            raise Unsupported(f"an argument or a result has the type {port.dtype}")
        buffers.append(Buffer(port.dtype, graph.root, argument=i))
    targets = buffers[len(inputs) :]
    written = set()

    def sink_for(position: int) -> Sink:
        def sink(step: Node, row: Value) -> None:
            written.add(position)
            block.write(targets[position], row, step)

        return sink

    sinks = {i: sink_for(i) for i, port in enumerate(outputs) if port.per_track and port.per_step}
    with np.errstate(all="ignore"):
        args = [block.read(buffer, port) for buffer, port in zip(buffers, inputs, strict=False)]
        for position, x in enumerate(function(graph, args, sinks)):
            port, target = outputs[position], targets[position]
            if position in written or size_of(port.shape) == 0:
                continue
            if not port.per_track:
                block.accumulate(target, x, port)
            elif not port.per_step:
                block.write(target, x, None)
            else:
                with graph.loop(graph.steps) as step:
                    block.write(target, arrays.row_of(graph, x, step), step)
    return graph


class _Block:
    """The tracks that run together. Spare lanes repeat the last, and a track that has ended its
    last row.
    """

    def __init__(self, graph: Graph, variant: Variant) -> None:
        self._graph, self._variant = graph, variant
        self._layout = [Buffer(_LAYOUT_TYPE, graph.root, argument=i) for i in range(LAYOUT_ARRAYS)]
        self._count = graph.parameter("count") if variant.vectorised else graph.operand(1)
        self._lane = graph.parameter("lane", TRACKS) if variant.vectorised else graph.operand(0)
        graph.steps = self._locate(graph.operand(0))[2]

    def _locate(self, lane: Node) -> tuple[Node, Node, Node]:
        """The number of the track in a lane, its first row and its length."""
        graph = self._graph
        position, longest = graph.parameter("first") + lane, graph.parameter("longest")
        if not self._variant.ragged:
            return position, position * longest, longest

        def look_up(table: Buffer, i: Node) -> Node:
            return graph.load(table, i, graph.root).astype(INDEX)

        order, starts, lengths = self._layout
        track = look_up(order, position)
        return track, look_up(starts, track), look_up(lengths, track)

    def read(self, buffer: Buffer, port: Port) -> Value:
        graph, zero = self._graph, self._graph.operand(0)
        if size_of(port.shape) == 0:
            return arrays.empty(graph, port.shape)
        track, start, length = self._locate(self._lane.apply("min", self._count - 1))
        shape = port.shape[port.per_step :]

        def at_row(row: Node) -> Indexed:
            return arrays.in_memory(graph, buffer, row * math.prod(shape), shape, graph.root)

        def apart_if_small(x: Indexed) -> Value:
            return arrays.settled(graph, x, graph.largest if len(shape) > 1 else None)

        if not port.per_step:
            return apart_if_small(at_row(track if port.per_track else zero))
        may_have_ended = self._variant.ragged and self._variant.vectorised

        def at_step(step: Node) -> Indexed:
            row = step
            if port.per_track:
                row = start + (step.apply("min", length - 1) if may_have_ended else step)
            found = at_row(row)
            if not (port.pads_with_zeros and may_have_ended and port.per_track):
                return found

            def masked(index: Index) -> Node:
                return (step < length).select(found.element(index), 0)

            return dataclasses.replace(found, element=masked, memory=None)

        def load(index: Index) -> Node:
            return at_step(index[0]).element(index[1:])

        varying = port.per_track and self._variant.vectorised
        return Indexed(
            port.shape,
            port.dtype,
            load,
            varying,
            graph.root,
            row=lambda i: apart_if_small(at_step(i)),
        )

    def write(self, buffer: Buffer, x: Value, step: Node | None) -> None:
        """Write each track's value, or its row for this step."""
        graph = self._graph
        if size_of(x.shape) == 0:
            return
        of_lane = self._transposed(x)
        with graph.loop(self._count) as lane:
            track, start, length = self._locate(lane)
            row = track if step is None else start + step
            with graph.branch(length > (0 if step is None else step)):
                offset = row * math.prod(x.shape)
                target = arrays.in_memory(graph, buffer, offset, x.shape, graph.scope)
                arrays.write(graph, target, of_lane(lane))

    def _transposed(self, x: Value) -> Callable[[Node], Value]:
        """Puts x in memory, from which the result then takes the value of any one lane."""
        graph = self._graph
        if not arrays.is_varying(x):
            return lambda _: x

        def load(staged: Indexed, index: Index, lane: Node) -> Node:
            buffer, offset = arrays.address(graph, staged, index)
            args = offset, lane
            return graph.node("load_lane", args, staged.dtype, offset.lanes, buffer, staged.scope)

        if isinstance(x, Indexed) or x.size > graph.largest:
            whole = arrays.allocate(graph, x.shape, arrays.dtype_of(x), True)
            arrays.write(graph, whole, x)
            return lambda lane: Indexed(
                x.shape, whole.dtype, lambda at: load(whole, at, lane), False, graph.scope
            )
        numbers = {node: i for i, node in enumerate(dict.fromkeys(x.flat)) if node.lanes > 1}
        staged = arrays.allocate(graph, (x.size,), arrays.dtype_of(x), True)
        for node, i in numbers.items():
            graph.store(arrays.buffer_of(staged), graph.operand(i), node)

        def of_lane(lane: Node) -> Value:
            own = {node: load(staged, (graph.operand(i),), lane) for node, i in numbers.items()}
            return arrays.array_of(
                [own[node] if node.lanes > 1 else node for node in x.flat], x.shape
            )

        return of_lane

    def accumulate(self, buffer: Buffer, x: Value, port: Port) -> None:
        """Add the sum over the block's tracks to that of its chunk."""
        graph, zero = self._graph, self._graph.constant(0, port.dtype)
        size = graph.operand(math.prod(port.shape[port.per_step :]))
        size = size * graph.parameter("longest") if port.per_step else size
        start = graph.parameter("chunk") * size
        with graph.branch(graph.parameter("block").apply("eq", 0)), graph.loop(size) as i:
            graph.store(buffer, start + i, zero)
        x = arrays.indexed(graph, x)
        with arrays.each_index(graph, x.shape) as index:
            total = graph.across_lanes(
                "add", (self._lane < self._count).select(x.element(index), zero)
            )
            offset = start + arrays.offset_of(graph, x.shape, index)
            graph.store(buffer, offset, graph.reload(buffer, offset) + total)
