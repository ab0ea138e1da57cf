"""Which encoding a text has. Only Unicode's can be told for sure."""

import codecs
import re
from collections.abc import Collection

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
WESTERN = "cp1252"
# What Windows saves in, by language.
_CODE_PAGES = {
    WESTERN: "Windows-1252",
    "cp1251": "Windows-1251",
    "cp932": "Shift-JIS",
    "gb18030": "GB18030",
    "cp949": "Windows-949",
    "cp950": "Big5",
    "cp1250": "Windows-1250",
    "cp1253": "Windows-1253",
    "cp1254": "Windows-1254",
}
# Western text has an accent here and there. Other scripts have whole words of such bytes, or
# those with which kana begin.
_OTHER_SCRIPT = re.compile("[\udc81-\udc83]|[\udc80-\udcff]{3}")
_SAMPLE_BYTES = 200_000


def detect_encoding(data: bytes, phrases: Collection[str] = (), stated: str | None = None) -> str:
    """UTF-8, UTF-16 or UTF-32 where the bytes show it, and else a code page.

    Args:
        data: The file.
        phrases: Texts that it is expected to hold. The code page that shows most of them wins.
        stated: The code page, if it is known.
    """
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each digit, separator and Latin letter.
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return codecs.lookup(stated).name if stated else _code_page(data, phrases)
    return "utf-8"


def code_page_name(encoding: str) -> str:
    """What people call an encoding; empty for those of Unicode."""
    return "" if encoding.startswith("utf") else _CODE_PAGES.get(encoding, encoding)


def phrases_shown(text: str, phrases: Collection[str]) -> int:
    """How many of the phrases that depend on the encoding a text holds."""
    text = text.casefold()
    return sum(phrase.casefold() in text for phrase in phrases if not phrase.isascii())


def _code_page(data: bytes, phrases: Collection[str]) -> str:
    sample = b"\n".join(line for line in data.splitlines() if not line.isascii())[:_SAMPLE_BYTES]
    shown = {page: phrases_shown(sample.decode(page, "replace"), phrases) for page in _CODE_PAGES}
    if any(shown.values()):
        return max(shown, key=shown.__getitem__)
    if len(_OTHER_SCRIPT.findall(sample.decode("utf-8", "surrogateescape"))) < 2:
        return WESTERN

    from charset_normalizer import from_bytes

    # Among numbers and separators, the library finds too few words to judge by.
    words = b" ".join(word for word in re.split(rb'[\s,;"=]+', sample) if not word.isascii())
    pages = [page for page in _CODE_PAGES if page not in (WESTERN, "cp1250", "cp1254")]
    found = {match.encoding: match for match in from_bytes(words, cp_isolation=pages)}
    if not found:
        return WESTERN
    # Short texts tie, and the order of the pages then decides.
    return min(filter(found.__contains__, pages), key=lambda page: round(found[page].chaos, 1))
