"""Turn a file's bytes into text, whatever editor or spreadsheet saved them."""

import codecs
from pathlib import Path

from pcksurrogate.errors import InputError

MAX_BYTES = 20_000_000
# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "mac_roman", "cp850", "cp932", "gbk", "cp949", "big5")


def read_bytes(path: Path) -> bytes:
    """The file's content, unless it is missing or beyond the size limit."""
    if not path.is_file():
        raise InputError(f"{path} is a folder, not a file." if path.is_dir() else f"{path} does not exist.")
    require_small(path, path.stat().st_size, MAX_BYTES)
    try:
        return path.read_bytes()
    except PermissionError:
        raise InputError(f"{path} cannot be read. Check its permissions, or close it elsewhere.") from None


def require_small(path: Path, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(
            f"{path} holds {size / 1e6:.0f} MB, and the limit is {limit / 1e6:.0f} MB. Keep only the rows "
            "and columns that you need."
        )


def decode(content: bytes, path: Path) -> tuple[str, str]:
    """Return the text, with plain newlines, and the encoding that it was read in."""
    encoding = _encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeError as error:
        raise InputError(f"{path} is damaged, or is not text ({error}). Save it again as UTF-8.") from None
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as text, in UTF-8.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), encoding


def misreadings(name: str, encoding: str) -> list[str]:
    """How `name` would look had it been saved in some legacy code page and read in `encoding`.

    A few bytes cannot show which code page wrote them, but a name that the user asks for can.
    """
    if encoding.startswith("utf"):
        return []
    found = []
    for page in (*CODE_PAGES, "utf-8"):
        try:
            found.append(name.encode(page).decode(encoding))
        except UnicodeError:
            continue
    return found


def _encoding(content: bytes) -> str:
    for mark, encoding in MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[0:2000:2].count(0), content[1:2000:2].count(0)
    if abs(even - odd) > len(content[:2000]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    for encoding in ("utf-8", "cp1252"):
        try:
            content.decode(encoding)
        except UnicodeError:
            continue
        return encoding
    from charset_normalizer import from_bytes

    guess = from_bytes(content, cp_isolation=list(CODE_PAGES)).best()
    return "latin-1" if guess is None else guess.encoding
