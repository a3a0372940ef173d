"""The text of a model or a table, however it was saved."""

from __future__ import annotations

import gzip
import io
import os
import re
import zlib
from pathlib import Path

from vecssa.errors import ModelError, shorten, suggest
from vecssa.formats.archive import model_in_archive

LARGEST_FILE = 100_000_000  # bytes, once unpacked

# A few accents in a short file cannot tell one old code page from another, so only the usual one is offered.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_ZIP = b"PK\x03\x04"
_SUFFIXES = (".xml", ".sbml", ".ant", ".antimony", ".txt", ".gz", ".net", ".bngl", ".omex")


def read_source(source: object) -> tuple[str, Path | None, list[str]]:
    """A model's text with plain line ends, the file that it came from, if any, and notes on finding it."""
    path = None
    if isinstance(source, os.PathLike) or (isinstance(source, str) and _names_a_file(source)):
        path = Path(os.path.expanduser(os.fsdecode(source)))
        source = _read_file(path)
    if not isinstance(source, str | bytes):
        raise ModelError(f"load_model takes a path, or the text of a model, not {shorten(source)}.")
    subject = "The text" if path is None else f"The file {path.name}"
    notes: list[str] = []
    if isinstance(source, bytes) and source.startswith(_ZIP) and len(source) <= LARGEST_FILE:
        source, notes = model_in_archive(source, subject, LARGEST_FILE)
    text = _as_text(source, subject, "zip file inside an archive. Unpack it first")
    if text.count("```") == 2 and (fenced := re.fullmatch(r"```\w*(\n.*)```", text.strip(), re.DOTALL)):
        text = fenced[1]  # copied from a page of Markdown
    return text, path, notes


def read_text(source: str | os.PathLike[str]) -> tuple[str, str]:
    """The text of a data file, or the text itself if it has several lines, and what to call it in messages."""
    if isinstance(source, str) and "\n" in source:
        return _as_text(source, "The data", ""), "The data"
    path = Path(os.path.expanduser(os.fsdecode(source)))
    subject = f"The file {path.name}"
    return _as_text(_read_file(path), subject, "spreadsheet or a zip archive. Save it as CSV"), subject


def _as_text(source: str | bytes, subject: str, if_zipped: str) -> str:
    if isinstance(source, bytes) and source.startswith(b"\x1f\x8b"):
        source = _unpack(source, subject)
    if len(source) > LARGEST_FILE:
        raise ModelError(f"{subject} is larger than the limit of {LARGEST_FILE // 10**6} MB.")
    if isinstance(source, bytes) and source.startswith(_ZIP):
        raise ModelError(f"{subject} is a {if_zipped}.")
    text = _decode(source) if isinstance(source, bytes) else source
    text = re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\0\x1a"))
    if re.search(r"[\x00-\x08\ud800-\udfff]", text):
        raise ModelError(f"{subject} holds binary data. Save it as plain text.")
    if not text.strip():
        raise ModelError(f"{subject} is empty.")
    return text


def _names_a_file(text: str) -> bool:
    """Any model has a line break, a tag, an arrow or a statement; a file's name seldom does."""
    if "\n" in text or "\r" in text or not text.strip():
        return False
    return not re.search(r"[<>;=]", text) or text.lower().endswith(_SUFFIXES) or os.path.isfile(text)


def _read_file(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(LARGEST_FILE + 1)
    except (OSError, ValueError) as error:
        if "://" in str(path) or re.match(r"(https?|ftp):", str(path)):
            raise ModelError("vecssa does not download. Save the file, and pass its path.") from None
        hint = ""
        if isinstance(error, FileNotFoundError) and os.access(path.parent, os.R_OK):
            kinds = (*_SUFFIXES, path.suffix.lower() or ".xml")
            models = [name for name in os.listdir(path.parent) if name.lower().endswith(kinds)]
            hint = f" {suggest(path.name, sorted(models))}" if models else ""
        reason = getattr(error, "strerror", None) or error
        raise ModelError(f"Cannot open {shorten(str(path), 200)}: {reason}.{hint}") from None


def _unpack(data: bytes, subject: str) -> bytes:
    try:
        return gzip.GzipFile(fileobj=io.BytesIO(data)).read(LARGEST_FILE + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise ModelError(f"{subject} is gzipped, but damaged or cut short ({error}).") from None


def _decode(data: bytes) -> str:
    import chardet

    found = chardet.detect(data, max_bytes=LARGEST_FILE, include_encodings=_ENCODINGS)
    return data.decode(found["encoding"] or "utf-8", "replace")
