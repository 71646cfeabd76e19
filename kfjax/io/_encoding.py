"""Turning the bytes of a text file into UTF-8."""

import codecs
import re
from collections.abc import Sequence

from kfjax.io._errors import TableError, shown

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WESTERN = "cp1252"
_CODE_PAGES = [f"cp{n}" for n in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 949, 950)]
_CODE_PAGES.append("gb18030")
# On a few short names the Latin code pages score alike, and the Western one is the commonest.
_HEAD_START = 0.05
_CHUNK = 2**24


def to_utf8(
    data: bytes, name: str, encoding: str | None, columns: Sequence[str], notes: list[str]
) -> bytes:
    """`data` as UTF-8 without a byte-order mark. A guessed code page is added to `notes`."""
    encoding = encoding or _marked(data)
    if encoding is None:
        if b"\0" in data[:4096]:
            raise TableError(f"{name} holds zero bytes, so is neither text, Parquet nor xlsx.")
        if data.isascii():
            return data
        words = _foreign_words(data)
        if _is_mostly_utf8(words):
            encoding = "utf-8"
        else:
            sample = b" ".join(words)
            encoding = _code_page(sample, columns)
            example = shown(words[0].decode(encoding, "replace"))
            notes.append(f"The text is not UTF-8. Read it as {encoding}, which gives {example}.")
    return _recode(data, name, encoding).removeprefix(codecs.BOM_UTF8)


def _marked(data: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes of unmarked UTF-16."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:4096:2], data[1:4096:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) < len(letters) / 10:
            return encoding
    return None


def _foreign_words(data: bytes) -> list[bytes]:
    """The distinct cells that are not ASCII, from the first stretch of the file that has any."""
    start = next(i for i in range(0, len(data), 2**16) if not data[i : i + 2**16].isascii())
    cells = re.split(rb'[,;\t"\r\n]', data[max(start - 256, 0) : start + 2**20])
    if start + 2**20 < len(data) and len(cells) > 1:
        cells[-1] = cells[-1].decode("utf-8", "ignore").encode()  # It may end in mid-letter.
    return [cell for cell in dict.fromkeys(cells) if not cell.isascii()] or [data[start:][:256]]


def _is_mostly_utf8(words: list[bytes]) -> bool:
    """Damaged UTF-8 must be reported: any code page would accept it, and garble it."""
    broken = sum("\ufffd" in word.decode("utf-8", "replace") for word in words)
    return 2 * broken <= len(words)


def _code_page(sample: bytes, columns: Sequence[str]) -> str:
    """The code page that spells the wanted columns' names, or else the likeliest text."""
    import chardet  # only for a file that is not Unicode

    guesses = chardet.detect_all(
        sample, ignore_threshold=True, include_encodings=_CODE_PAGES, compat_names=False
    )
    scores = dict.fromkeys(_CODE_PAGES, 0.0)
    scores |= {guess["encoding"]: guess["confidence"] for guess in guesses if guess["encoding"]}
    scores[_WESTERN] += _HEAD_START

    def merit(encoding: str) -> tuple[bool, int, float]:
        text = sample.decode(encoding, "replace").casefold()
        named = sum(name.casefold() in text for name in columns if not name.isascii())
        return "\ufffd" not in text, named, scores[encoding]

    return max(scores, key=merit)


def _recode(data: bytes, name: str, encoding: str) -> bytes:
    try:
        "".encode(encoding)
        decoder = codecs.getincrementaldecoder(encoding)()
    except LookupError:
        raise TableError(
            f"{encoding!r} is not an encoding.", "For example", "encoding", ["utf-8", _WESTERN]
        ) from None
    unchanged = codecs.lookup(encoding).name == "utf-8"
    parts = []
    for start in range(0, len(data), _CHUNK):
        end = start + _CHUNK
        try:
            text = decoder.decode(data[start:end], final=end >= len(data))
        except UnicodeError as error:
            stop = start + getattr(error, "start", 0)
            row = data[:stop].decode(encoding, "replace").count("\n") + 1
            raise TableError(
                f"{name}, row {row}: the text is not valid {encoding}.",
                "If the file is not damaged but has another encoding",
                "encoding",
                [_WESTERN if unchanged else "utf-8"],
            ) from None
        if not unchanged:
            parts.append(text.encode())
    return data if unchanged else b"".join(parts)
