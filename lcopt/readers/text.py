"""The bytes of a user's file, and their text in whatever encoding it was saved."""

import codecs
import os
import re
from collections.abc import Sequence
from pathlib import Path

from lcopt.errors import InputError
from lcopt.write import PathLike

#: The largest file that is read. A decade at one minute takes about 150 MB.
MOST_BYTES = 2_000_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BY_PANDAS = "export its data as CSV, or open it with pandas and pass the DataFrame"
_OTHER_FORMATS: dict[bytes | tuple[bytes, ...], str] = {
    b"\x1f\x8b": "a gzip archive; unpack it first",
    b"PK\x03\x04": "a zip archive; unpack it first",
    (b"BZh91AY", b"\xfd7zXZ", b"7z\xbc\xaf", b"Rar!\x1a", b"\x28\xb5\x2f\xfd"): (
        "an archive other than gzip or zip; unpack it first"
    ),
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook; save it as xlsx or CSV",
    b"%PDF": "a PDF; export its data as CSV",
    b"\x89HDF": f"an HDF5 or NetCDF file; {_BY_PANDAS}",
    b"PAR1": f"a Parquet file; {_BY_PANDAS}",
    b"ARROW1": f"a Feather file; {_BY_PANDAS}",
    b"SQLite format": f"an SQLite database; {_BY_PANDAS}",
    b"MATLAB 7.3": "a MATLAB 7.3 file; save it again with -v7",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "a pickle, which could run code when it is opened; export its data as CSV"
    ),
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp950"]
#: These are never guessed, but are tried for a name that the user gives.
_RARER_PAGES = ["cp1254", "cp1257", "cp1255", "cp1256", "cp874", "cp850", "cp866", "mac_roman"]
_SAMPLE = 1 << 16


def read_bytes(path: PathLike, limit: int = MOST_BYTES) -> bytes:
    """Return the content of a file of at most `limit` bytes."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is a {type(path).__name__}; give the name of a file.")
    if path == "":
        raise InputError("The name of the file to read is empty; give one.")
    try:
        source = Path(path).expanduser()
        if source.is_dir():
            raise InputError(f"{path} is a folder; give the name of a file.")
        if source.stat().st_size <= limit:
            with source.open("rb") as stream:
                # A pipe reports no size, so the limit is kept while reading too.
                blocks: list[bytes] = []
                size = 0
                while size <= limit and (block := stream.read(1 << 24)):
                    blocks.append(block)
                    size += len(block)
            if size <= limit:
                return b"".join(blocks)
    except FileNotFoundError:
        raise InputError(f"There is no file {path}; check its name and folder.") from None
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {reason}.") from None
    raise InputError(f"{path} is larger than the limit of {limit / 1e6:,g} MB; give a part of it.")


def to_utf8(
    data: bytes, encoding: str | None = None, names: Sequence[str] = ()
) -> tuple[bytes, str | None]:
    """Return `data` as clean UTF-8, and the code page if one had to be guessed.

    A code page in which the text holds the `names` is preferred.
    """
    for signature, what in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise InputError(f"This is {what}.")
    guessed = None
    encoding = encoding or _wide_encoding(data)
    if encoding is not None:
        data = _decode(data, encoding).encode(errors="replace")
    elif not data.isascii():
        data, guessed = _from_narrow(data.removeprefix(codecs.BOM_UTF8), names)
    head = data[:_SAMPLE].rstrip(b"\0")
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > 2 + len(head) // 100:
        raise InputError("This is not a text file; export its data as CSV.")
    for padding in (codecs.BOM_UTF8, b"\0", b"\x1a"):
        data = data.replace(padding, b"")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data, guessed


def _decode(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except (LookupError, TypeError):
        raise InputError(f"encoding is {encoding!r}; give a name such as 'cp1252'.") from None
    except UnicodeError as error:
        raise InputError(
            f"The text is not valid {encoding} ({error}). Save it as UTF-8, or set encoding."
        ) from None


def _wide_encoding(data: bytes) -> str | None:
    """Recognise UTF-16 and UTF-32 by the mark, or UTF-16 by the zero in every other byte."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd, pairs = data[:400:2].count(0), data[1:400:2].count(0), len(data[:400]) // 2
    if max(even, odd) > pairs / 2 and min(even, odd) < pairs / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _from_narrow(data: bytes, names: Sequence[str]) -> tuple[bytes, str | None]:
    text = data.decode(errors="surrogateescape")
    if (first := re.search("[\udc80-\udcff]", text)) is None:
        return data, None
    sample = text[max(0, first.start() - _SAMPLE) : first.start() + _SAMPLE]
    if re.search("[\xa0-\xff\u03bc]", sample) and not re.search("[\udc80-\udcff]{2}", sample):
        # UTF-8 that a Windows editor has added to.
        strays = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
        return text.translate(strays).encode(), "UTF-8 mixed with cp1252"
    raw = sample.encode(errors="surrogateescape")
    page = _code_page(raw)
    if foreign := [name.casefold() for name in names if not name.isascii()]:
        pages = [page, *_CODE_PAGES, *_RARER_PAGES]
        texts = {each: raw.decode(each, "replace").casefold() for each in pages}
        page = max(pages, key=lambda each: sum(name in texts[each] for name in foreign))
    return data.decode(page, "replace").encode(), page


def _code_page(sample: bytes) -> str:
    """Guess a code page. Digits and separators are the same in all, so only names depend on it."""
    runs = re.findall(rb"[\x80-\xff]+", sample)
    for page in ("cp850", "cp932", "gb18030", "cp949"):  # These differ in how a unit's µ is stored.
        micro = ("µ" if page == "cp850" else "μ").encode(page)
        if re.search(rb"(?<![\x80-\xffa-z])" + micro + rb"(?:[WJAVs]\b|Wh)", sample):
            return page
    if re.search(rb"[/c]m\xfd", sample):
        return "cp850"  # m² as DOS writes it
    if sum(map(len, runs)) < 1.3 * len(runs) and not re.search(rb"[\x81-\x83\x8d\x8f\x90]", sample):
        return "cp1252"  # single accents and signs, too few for statistics
    from charset_normalizer import from_bytes

    lines = [line for line in sample.splitlines() if not line.isascii()]
    best = from_bytes(b"\n".join(lines), cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
