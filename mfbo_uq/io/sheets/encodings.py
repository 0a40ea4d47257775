"""A file's bytes as text. Only Unicode says what it is; a code page has to be recognised."""

import codecs
import re
from collections.abc import Collection
from contextlib import suppress

from mfbo_uq.errors import InputError
from mfbo_uq.study.specs import fold

_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_USUAL = "cp1252"
_OTHERS = ("cp1250", "cp1251", "cp1253", "cp1254", "gbk", "cp932", "cp949", "big5", "mac_roman")
_FOREIGN_CELL = re.compile(r'[^,;\t|"\r\n]{0,30}[^\x00-\x7f][^,;\t|"\r\n]{0,30}')
_SYMBOLS = "°±µ²³·\xa0\u2013\u2014\u2018\u2019\u201c\u201d"  # Alike in most of Windows' pages.
_TELLING = re.compile(rf"[^\x00-\x7f{_SYMBOLS}]")
_OTHER_SCRIPT = re.compile(rf"[^\x00-\x7f{_SYMBOLS}]{{4}}")  # No Western word has four in a row.
_SAMPLE_LINES = 200
_NOT_TEXT = "it is not text in any known encoding. Save it as CSV UTF-8 or .xlsx"


def decode(
    content: bytes, encoding: str | None = None, words: Collection[str] = ()
) -> tuple[str, str | None]:
    """The text, and a remark if its encoding was a guess. `words` are folded, likely in it."""
    encoding = next((name for bom, name in _BOMS.items() if content.startswith(bom)), encoding)
    if encoding is None and (head := content[:400]).count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text, remark = content.decode(encoding or "utf-8"), None
    except LookupError:
        raise InputError(f"{encoding!r} is no encoding. Give one such as cp1251") from None
    except UnicodeError:
        if encoding or b"\0" in content.rstrip(b"\0"):
            raise InputError(f"it is not text in {encoding}" if encoding else _NOT_TEXT) from None
        text, remark = _in_code_page(content, words)
    text = text.replace("\N{ZERO WIDTH NO-BREAK SPACE}", "").rstrip("\x1a\0")
    if "\0" in text:  # Fixed-width exports pad their texts so.
        text = re.sub(r'(?<=[^\d\0\s.,;])\0+(?=[,;\t|"\r\n])', "", text)
    if "\0" in text:
        raise InputError(_NOT_TEXT)
    return text, remark


def _in_code_page(content: bytes, words: Collection[str]) -> tuple[str, str | None]:
    texts = {}
    for page in (_USUAL, *_OTHERS):
        with suppress(UnicodeError):
            texts[page] = content.decode(page)
    foreign = {page: _foreign_cells(text) for page, text in texts.items()}
    known = {page: sum(fold(c) in words for c in cells) for page, cells in foreign.items()}
    page = max(known, key=known.__getitem__)
    unsure = [c for c in foreign[page] if _TELLING.search(c) and fold(c) not in words]
    if not known[page] and (page != _USUAL or any(map(_OTHER_SCRIPT.search, unsure))):
        readings = {cells[0]: page for page, cells in reversed(foreign.items()) if cells}
        shown = ", ".join(f"{page} ({cell!r})" for cell, page in reversed(readings.items()))
        raise InputError(
            f"it is not in UTF-8. Save it as CSV UTF-8, or give --encoding, such as {shown}"
        )
    if not unsure:
        return texts[page], None
    return texts[page], (
        f"it is not in UTF-8, and was read as {page}, which gives {unsure[0]!r}. If that is "
        "garbled, give --encoding"
    )


def _foreign_cells(text: str) -> list[str]:
    lines = [line for line in re.split(r"[\r\n]", text) if not line.isascii()][:_SAMPLE_LINES]
    return list(dict.fromkeys(c.strip() for line in lines for c in _FOREIGN_CELL.findall(line)))
