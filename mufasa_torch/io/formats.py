"""Files that are neither text nor an .xlsx workbook, named for what they are."""

import re
from collections.abc import Collection
from pathlib import Path

from mufasa_torch.io.text import FileError

# Each goes on past its letters into bytes that no text has, since a column may be called PAR1.
_SIGNATURES = {
    rb"\xd0\xcf\x11\xe0": "an .xls workbook or has a password",
    rb"PAR1[\x00-\x08\x0e-\x1f]": "a Parquet file",
    rb"ARROW1\x00": "a Feather or Arrow file",
    rb"\x89HDF\r\n": "an HDF5 file",
    rb"CDF[\x01\x02\x05]": "a NetCDF file",
    rb"\x93NUMPY": "a NumPy array",
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file",
    rb"SQLite format 3\x00": "an SQLite database",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"%PDF-": "a PDF document",
    rb"\x1f\x8b|\xfd7zXZ|BZh\d1AY&SY|\x28\xb5\x2f\xfd": "a compressed file",
}
_MEMBERS = {
    "content.xml": "an OpenDocument file (.ods)",
    "xl/workbook.bin": "a binary workbook (.xlsb)",
    "Index/Document.iwa": "a Numbers document",
    "word/document.xml": "a Word document",
}


def refuse_other_formats(data: bytes, path: Path) -> None:
    """Raise a `FileError` if the bytes begin as a well-known binary format does."""
    for signature, what in _SIGNATURES.items():
        if re.match(signature, data):
            raise _refusal(path, what)


def refuse_other_archives(members: Collection[str], path: Path) -> None:
    """Raise a `FileError` if a zip archive with these members is plainly no .xlsx workbook."""
    for member, what in _MEMBERS.items():
        if member in members:
            raise _refusal(path, what)
    if "[Content_Types].xml" not in members:
        raise _refusal(path, "a zip archive, not a workbook")


def _refusal(path: Path, what: str) -> FileError:
    return FileError(f"{path}: is {what}; save it as .xlsx or CSV")
