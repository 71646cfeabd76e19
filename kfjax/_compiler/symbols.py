"""The symbols that an object file leaves for its loader to find.

The layouts are those of the System V ABI's chapter "Object Files", and of <mach-o/loader.h> and
<mach-o/nlist.h>, for 64 bits and little-endian. On Windows, llvmlite loads ELF too.
"""

import struct
from collections.abc import Iterator

from kfjax._compiler.graph import Unsupported

_SHT_SYMTAB, _SHN_UNDEF = 2, 0
_LC_SYMTAB, _N_UNDF_EXTERNAL = 2, 1
# The loader makes the first itself. The second is a mark for Microsoft's linker, and is never used.
_NOT_LOOKED_UP = frozenset(["", "_GLOBAL_OFFSET_TABLE_", "_fltused"])


def undefined_symbols(code: bytes) -> set[str]:
    """By their names in C."""
    if code.startswith(b"\x7fELF\x02\x01"):
        return set(_of_elf(code)) - _NOT_LOOKED_UP
    if code.startswith(b"\xcf\xfa\xed\xfe"):
        return {name.removeprefix("_") for name in _of_mach_o(code)}
    raise Unsupported("LLVM writes neither ELF nor Mach-O for this system")


def _string_at(code: bytes, start: int) -> str:
    return code[start : code.index(b"\0", start)].decode()


def _of_elf(code: bytes) -> Iterator[str]:
    first, stride, count = struct.unpack_from("<Q10xHH", code, 40)
    sections = [struct.unpack_from("<4xI16xQQI", code, first + i * stride) for i in range(count)]
    for kind, start, size, link in sections:
        if kind != _SHT_SYMTAB:
            continue
        strings = sections[link][1]
        for name, section in struct.iter_unpack("<I2xH16x", code[start : start + size]):
            if section == _SHN_UNDEF:
                yield _string_at(code, strings + name)


def _of_mach_o(code: bytes) -> Iterator[str]:
    (commands,) = struct.unpack_from("<I", code, 16)
    position = 32
    for _ in range(commands):
        command, size = struct.unpack_from("<II", code, position)
        if command == _LC_SYMTAB:
            start, count, strings = struct.unpack_from("<III", code, position + 8)
            for name, kind in struct.iter_unpack("<IB11x", code[start : start + 16 * count]):
                if kind == _N_UNDF_EXTERNAL:
                    yield _string_at(code, strings + name)
        position += size
