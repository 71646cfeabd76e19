"""The LLVM IR around `@block`: the loop of each thread, and the handler that XLA calls.

The blocks are dealt into chunks in a fixed way, and threads take the chunks as they come free. So a
sum over a chunk does not depend on the threads. All that the threads share is a *job*: an array of
64-bit words, which are the fields below and then a pointer to each argument.
"""

import functools
import re
from pathlib import Path
from typing import NamedTuple

import jax

from kfjax._compiler.graph import Unsupported
from kfjax._compiler.schedule import ALIGNMENT


class JobSizes(NamedTuple):
    """The first words of a job, which its caller gives."""

    tracks: int
    longest: int
    chunks: int
    threads: int
    scratch_size: int  # for each thread, in bytes


SIZES = JobSizes._fields
FIELDS = *SIZES, "scratch", "next_chunk", "next_thread", "unfinished", "future", "api", "arguments"

# The leading members of the structures in XLA's header that the handler uses, after the two that
# all of them start with.
_STRUCTURES = {
    "XLA_FFI_CallFrame": "api ctx stage args rets attrs future",
    "XLA_FFI_Args": "size types args",
    "XLA_FFI_Rets": "size types rets",
    "XLA_FFI_Attrs": "size types names attrs",
    "XLA_FFI_Buffer": "dtype data",
    "XLA_FFI_Api": "api_version internal_api",
    "XLA_FFI_Api_Version": "major_version minor_version",
    "XLA_FFI_Error_Destroy_Args": "error",
    "XLA_FFI_Future_Create_Args": "future",
    "XLA_FFI_Future_SetAvailable_Args": "future",
    "XLA_FFI_ThreadPool_Schedule_Args": "ctx task data",
}
_FIRST_FUNCTION = 6  # the word of XLA_FFI_Api

# XLA flushes subnormal numbers to zero, and so must a kernel. Each gives the lines that start
# doing so, and those that stop.
_FLUSHING = {
    "x86_64": (
        """declare void @llvm.x86.sse.stmxcsr(ptr)
        declare void @llvm.x86.sse.ldmxcsr(ptr)""",
        """%mode = alloca i32
        call void @llvm.x86.sse.stmxcsr(ptr %mode)
        %old_mode = load i32, ptr %mode
        %new_mode = or i32 %old_mode, 32832
        store i32 %new_mode, ptr %mode
        call void @llvm.x86.sse.ldmxcsr(ptr %mode)""",
        """store i32 %old_mode, ptr %mode
        call void @llvm.x86.sse.ldmxcsr(ptr %mode)""",
    ),
    "aarch64": (
        """declare i64 @llvm.aarch64.get.fpcr()
        declare void @llvm.aarch64.set.fpcr(i64)""",
        """%old_mode = call i64 @llvm.aarch64.get.fpcr()
        %new_mode = or i64 %old_mode, 16777216
        call void @llvm.aarch64.set.fpcr(i64 %new_mode)""",
        "call void @llvm.aarch64.set.fpcr(i64 %old_mode)",
    ),
}
ARCHITECTURES = frozenset(_FLUSHING)


def _word(name: str, base: str, index: int | str, kind: str | None = "ptr") -> str:
    """Lines that name the address of a word, and load it if its `kind` is given."""
    address = f"%{name}.at = getelementptr i64, ptr %{base}, i64 {index}"
    return address if kind is None else f"{address}\n%{name} = load {kind}, ptr %{name}.at"


def _field(name: str, kind: str | None = None) -> str:
    return _word(name, "job", FIELDS.index(name), kind)


def worker_text(architecture: str, lanes: int) -> str:
    """`@work(job)`, which runs chunks until none is left."""
    declarations, start_flushing, stop_flushing = _FLUSHING[architecture]
    sizes = "\n".join(_field(name, "i64") for name in SIZES)
    return f"""
    {declarations}
    define void @work(ptr %job) #0 {{
    entry:
      {start_flushing}
      {sizes}
      {_field("scratch", "ptr")}
      {_field("next_chunk")}
      {_field("next_thread")}
      {_field("arguments")}
      %thread = atomicrmw add ptr %next_thread.at, i64 1 monotonic
      %offset = mul i64 %thread, %scratch_size
      %own = getelementptr i8, ptr %scratch, i64 %offset
      br label %take_chunk
    take_chunk:
      %chunk = atomicrmw add ptr %next_chunk.at, i64 1 monotonic
      %has_chunk = icmp slt i64 %chunk, %chunks
      br i1 %has_chunk, label %take_block, label %done
    take_block:
      %block = phi i64 [0, %take_chunk], [%next_block, %run]
      %skipped = mul i64 %block, %chunks
      %number = add i64 %skipped, %chunk
      %first = mul i64 %number, {lanes}
      %left = sub i64 %tracks, %first
      %has_block = icmp sgt i64 %left, 0
      br i1 %has_block, label %run, label %take_chunk
    run:
      %is_full = icmp sgt i64 %left, {lanes}
      %count = select i1 %is_full, i64 {lanes}, i64 %left
      call void @block(
        ptr %arguments.at, ptr %own, i64 %first, i64 %count, i64 %longest, i64 %chunk, i64 %block)
      %next_block = add i64 %block, 1
      br label %take_block
    done:
      {stop_flushing}
      ret void
    }}
    """


@functools.cache
def _xla_interface() -> tuple[dict[str, int], int]:
    """The word of each function in XLA's table, and the minor version, from jaxlib's own header.

    Raises:
        Unsupported: If the header is not as the handler expects.
    """
    header = (Path(jax.ffi.include_dir()) / "xla/ffi/api/c_api.h").read_text("utf-8")
    header = re.sub(r"//.*", "", header)
    version = dict(re.findall(r"#define XLA_FFI_API_(MAJOR|MINOR) (\d+)", header))
    for name, members in _STRUCTURES.items():
        body = re.search(rf"struct {name} {{(.*?)}};", header, re.DOTALL)
        found = re.findall(r"(\w+);", body[1]) if body else []
        expected = ["struct_size", "extension_start", *members.split()]
        is_nested = name in ("XLA_FFI_Args", "XLA_FFI_Rets", "XLA_FFI_Attrs", "XLA_FFI_Api_Version")
        if (found if is_nested else found[: len(expected)]) != expected or version["MAJOR"] != "0":
            raise Unsupported(f"this jaxlib has changed {name} in its foreign function interface")
    functions = re.findall(r"_XLA_FFI_API_STRUCT_FIELD\(XLA_FFI_(\w+)\);", header)
    return {name: i for i, name in enumerate(functions, _FIRST_FUNCTION)}, int(version["MINOR"])


def _call_xla(function: str, *members: str) -> str:
    """Lines that fill a structure for one of XLA's functions, and call it. They name its error."""
    words = [f"i64 {16 + 8 * len(members)}", "ptr null", *members]
    lines = [_word(function, "api", _xla_interface()[0][function])]
    for i, word in enumerate(words):
        lines += (
            _word(f"{function}.{i}", "request", i, None),
            f"store {word}, ptr %{function}.{i}.at",
        )
    return "\n".join([*lines, f"%{function}.error = call ptr %{function}(ptr %request)"])


def _copy_pointers(name: str, word: int, first: str) -> str:
    """A loop that puts the data of each of a frame's arguments, or results, in the job."""
    return f"""
      br label %{name}.start
    {name}.start:
      br label %{name}.next
    {name}.next:
      %{name}.i = phi i64 [0, %{name}.start], [%{name}.following, %{name}.next]
      {_word(f"{name}.buffer", name, f"%{name}.i")}
      {_word(f"{name}.data", f"{name}.buffer", word)}
      %{name}.position = add i64 %{name}.i, {first}
      {_word(f"{name}.slot", "arguments.at", f"%{name}.position", None)}
      store ptr %{name}.data, ptr %{name}.slot.at
      %{name}.following = add i64 %{name}.i, 1
      %{name}.more = icmp slt i64 %{name}.following, %{name}.count
      br i1 %{name}.more, label %{name}.next, label %{name}.done
    {name}.done:"""


def job_size(arguments: int) -> int:
    """The bytes for a job at the start of XLA's workspace, which is itself the last argument."""
    return 8 * (len(FIELDS) + arguments + 1) + ALIGNMENT


def handler_text(arguments: int) -> str:
    """`@handler(frame)`, for XLA's foreign function interface.

    Its one attribute holds the `SIZES`, and its last result is a workspace. It never waits for the
    other threads of XLA's pool, which may be busy: whichever ends last tells XLA through a future.
    """
    sizes = "\n".join(
        f"{_word(f'given.{name}', 'sizes', i, 'i64')}\n{_field(name)}\n"
        f"store i64 %given.{name}, ptr %{name}.at"
        for i, name in enumerate(SIZES)
    )
    return f"""
    define internal void @task(ptr %job) #0 {{
    entry:
      %request = alloca [5 x i64]
      call void @work(ptr %job)
      {_field("unfinished")}
      %before = atomicrmw sub ptr %unfinished.at, i64 1 acq_rel
      %is_last = icmp eq i64 %before, 1
      br i1 %is_last, label %announce, label %done
    announce:
      {_field("api", "ptr")}
      {_field("future", "ptr")}
      {_call_xla("Future_SetAvailable", "ptr %future")}
      br label %done
    done:
      ret void
    }}

    define ptr @handler(ptr %frame) #0 {{
    entry:
      %request = alloca [5 x i64]
      {_word("extension", "frame", 1)}
      %is_query = icmp ne ptr %extension, null
      br i1 %is_query, label %describe, label %prepare
    describe:
      {_word("metadata", "extension", 3)}
      {_word("version", "metadata", 3, None)}
      store [2 x i32] [i32 0, i32 {_xla_interface()[1]}], ptr %version.at
      ret ptr null
    prepare:
      {_word("api", "frame", 2)}
      {_word("context", "frame", 3)}
      {_word("inputs.count", "frame", 7, "i64")}
      {_word("inputs", "frame", 9)}
      {_word("outputs.count", "frame", 12, "i64")}
      {_word("outputs", "frame", 14)}
      {_word("attributes", "frame", 20)}
      {_word("attribute", "attributes", 0)}
      {_word("sizes", "attribute", 2)}
      %last = sub i64 %outputs.count, 1
      {_word("workspace", "outputs", "%last")}
      {_word("job", "workspace", 3)}
      {sizes}
      %end = getelementptr i8, ptr %job, i64 {job_size(arguments)}
      %aligned = call ptr @llvm.ptrmask.p0.i64(ptr %end, i64 {-ALIGNMENT})
      {_field("scratch")}
      store ptr %aligned, ptr %scratch.at
      {_field("next_chunk")}
      store i64 0, ptr %next_chunk.at
      {_field("next_thread")}
      store i64 0, ptr %next_thread.at
      {_field("arguments")}
      {_copy_pointers("inputs", 3, "0")}
      {_copy_pointers("outputs", 3, "%inputs.count")}
      %is_alone = icmp eq i64 %given.threads, 1
      br i1 %is_alone, label %alone, label %share
    alone:
      call void @work(ptr %job)
      ret ptr null
    share:
      {_call_xla("Future_Create", "ptr null")}
      %future = load ptr, ptr %Future_Create.2.at
      {_word("promised", "frame", 21, None)}
      store ptr %future, ptr %promised.at
      {_field("future")}
      store ptr %future, ptr %future.at
      {_word("job.api", "job", FIELDS.index("api"), None)}
      store ptr %api, ptr %job.api.at
      {_field("unfinished")}
      store i64 %given.threads, ptr %unfinished.at
      br label %schedule
    schedule:
      %thread = phi i64 [1, %share], [%next, %scheduled]
      {_call_xla("ThreadPool_Schedule", "ptr %context", "ptr @task", "ptr %job")}
      %is_refused = icmp ne ptr %ThreadPool_Schedule.error, null
      br i1 %is_refused, label %refused, label %scheduled
    refused:
      {_call_xla("Error_Destroy", "ptr %ThreadPool_Schedule.error")}
      atomicrmw sub ptr %unfinished.at, i64 1 acq_rel
      br label %scheduled
    scheduled:
      %next = add i64 %thread, 1
      %more = icmp slt i64 %next, %given.threads
      br i1 %more, label %schedule, label %join
    join:
      call void @task(ptr %job)
      ret ptr null
    }}
    declare ptr @llvm.ptrmask.p0.i64(ptr, i64)
    """
