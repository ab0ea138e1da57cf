"""Bytes to text: the one place that opens, limits and decodes the files people bring."""

import re
import tomllib
import unicodedata
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mufasa_torch.io.encodings import WESTERN, code_page_name, detect_encoding

MEGABYTE = 10**6
MAX_TOML_BYTES = MEGABYTE

# `surrogateescape` turns each byte that is not UTF-8 into the character 0xDC00 + byte.
_ESCAPED_TO_CP1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)
}
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_INVISIBLE = dict.fromkeys(map(ord, "\0\x1a\u200b\u200e\u200f\u2060\ufeff"))


class FileError(ValueError):
    """A file cannot be used. The message names the file, the place in it and the cause."""


class FileWarning(UserWarning):
    """A file was read, but something in it deserves a look."""


def warn(message: str) -> None:
    """Issue a `FileWarning`."""
    warnings.warn(message, FileWarning, stacklevel=2)


def read_bytes(path: Path, limit: int) -> bytes:
    """The content of a file of at most `limit` bytes."""
    try:
        with path.open("rb") as file:
            # A pipe reports no size, so the read is capped as well.
            if path.stat().st_size <= limit and len(data := file.read(limit + 1)) <= limit:
                return data
    except OSError as error:
        raise FileError(f"{path}: cannot be read: {error.strerror}") from error
    raise FileError(f"{path}: is larger than the limit of {limit / MEGABYTE:g} MB")


def decode(data: bytes, encoding: str, path: Path) -> str:
    """Text with Unix line ends, composed accents, and no byte-order mark or terminal colours."""
    if encoding == WESTERN:
        # Byte by byte, because a file that two programs wrote to can hold UTF-8 as well.
        text = data.decode("utf-8", "surrogateescape").translate(_ESCAPED_TO_CP1252)
    else:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            raise FileError(
                f"{path}: starts as {encoding.upper()} but is damaged at byte {error.start}; "
                "save it again as UTF-8"
            ) from error
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", _COLOUR.sub("", text))


def read_toml(path: Path) -> dict[str, Any]:
    """Parse a TOML file, whatever encoding and line ends an editor gave it."""
    data = read_bytes(path, MAX_TOML_BYTES)
    encoding = detect_encoding(data)
    if page := code_page_name(encoding):
        warn(f"{path}: is not UTF-8 and was read as {page}; save it as UTF-8 to be sure")
    # Text copied from a web page has no-break spaces, which TOML does not take for spaces.
    text = decode(data, encoding, path).replace("\xa0", " ")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        line = re.search(r"at line (\d+)", str(error))
        shown = ": " + quote(text.split("\n")[int(line[1]) - 1]) if line else ""
        raise FileError(f"{path}: is not valid TOML: {error}{shown}") from error


def trim(text: str) -> str:
    """Text without the spaces around it, nor the invisible characters that exports leave."""
    return (text if text.isprintable() else text.translate(_INVISIBLE)).strip()


def fold(text: str) -> str:
    """What two spellings of a name share, when they differ in case, spacing or width."""
    return " ".join(unicodedata.normalize("NFKC", trim(text)).casefold().split())


def quote(text: str) -> str:
    """Text as a message shows it: in quotes, on one line and short."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(texts: Iterable[str], most: int = 20) -> str:
    """The first few texts, quoted, for a message."""
    quoted = [quote(text) for text in texts]
    return ", ".join(quoted[:most]) + (", ..." if len(quoted) > most else "")
