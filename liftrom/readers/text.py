"""Text files, however they were saved."""

import gzip
import zlib
from pathlib import Path

from liftrom.errors import InputError

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_WIDE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")


def _encoding(content: bytes) -> str:
    """By the byte-order mark, or else by the zero bytes around a first character in ASCII."""
    for encoding in _WIDE:
        first = content[: len(" ".encode(encoding))].decode(encoding, "replace")
        if first == "\ufeff" or (first and first.isascii()):
            return encoding
    return "utf-8"


def read_text(path: Path, *, ascii_matters_only: bool = False) -> str:
    """Unzipped, with plain line ends. A legacy code page is refused, unless its own letters cannot matter."""
    try:
        content = path.read_bytes()
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path} is truncated or corrupt ({error}). Save or copy it again.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    try:
        text = content.decode(_encoding(content), "replace" if ascii_matters_only else "strict")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}: line {line} is not UTF-8 or UTF-16 text. Save the file as UTF-8."
        ) from None
    if "\0" in text:
        raise InputError(f"{path} is not text, nor of a format that liftrom reads. It may be corrupt.")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
