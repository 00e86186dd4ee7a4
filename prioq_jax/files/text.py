"""Read text however it was saved."""

import codecs
import re
from pathlib import Path

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_text(path: Path, *, otherwise: str | None = None) -> str:
    """Any Unicode, with plain line ends. Other bytes are an error, or are read in the encoding `otherwise`."""
    data = path.read_bytes()
    if data.startswith(_WORKBOOKS):
        raise ValueError("this is a workbook or an archive, not text; save it as CSV UTF-8, or as plain text")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if otherwise is None:
            line = data.count(b"\n", 0, error.start) + 1
            raise ValueError(
                f"line {line} is not {encoding.upper()} (byte 0x{data[error.start]:02X}), and the file does not say "
                "which code page it uses; save it as UTF-8"
            ) from None
        text = data.decode(otherwise)
    text = re.sub(r"\r+\n|\r", "\n", re.sub("[\ufeff\0\x1a]", "", text))
    return re.sub(r"(?m)^```\w*$", "", text)  # The fence around text that was copied from a page.
