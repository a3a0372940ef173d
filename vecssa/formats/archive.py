"""The SBML model inside a COMBINE archive, read in memory."""

from __future__ import annotations

import io
import posixpath
import zipfile
import zlib
from urllib.parse import unquote
from xml.etree import ElementTree

from vecssa.errors import ModelError, shorten
from vecssa.formats.names import some

_LARGEST_MANIFEST = 5_000_000  # bytes


def model_in_archive(data: bytes, subject: str, limit: int) -> tuple[bytes, list[str]]:
    """The archive's master or only SBML file, of at most `limit` bytes, and notes on the choice."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            files = {
                posixpath.normpath(each.filename.replace("\\", "/")): each
                for each in archive.infolist()
                if not each.is_dir() and not each.filename.startswith("__MACOSX")
            }
            # Zipping the archive's folder, and not its contents, puts the manifest one level down.
            manifests = sorted(
                (name for name in files if f"/{name}".lower().endswith("/manifest.xml")), key=len
            )
            if not manifests:
                raise ModelError(
                    f"{subject} is a zip file with no manifest.xml, so no COMBINE archive. Unpack it and load "
                    "the model inside."
                )
            manifest = _unpacked(archive, files[manifests[0]], min(limit, _LARGEST_MANIFEST), subject)
            location, has_experiments = _choose(manifest, subject)
            folder = posixpath.dirname(manifests[0])
            for spelling in (location, unquote(location)):
                name = posixpath.normpath(posixpath.join(folder, spelling.replace("\\", "/").lstrip("/")))
                if name in files:
                    left_out = " Its SED-ML, which may change values, was not applied." * has_experiments
                    notes = [f"This is {name} of a COMBINE archive.{left_out}"]
                    return _unpacked(archive, files[name], limit, subject), notes
    except ModelError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        ValueError,
        RuntimeError,
        ElementTree.ParseError,
    ) as error:
        raise ModelError(f"{subject} is a COMBINE archive that cannot be read: {error}.") from None
    raise ModelError(
        f"{subject} lists the model {shorten(location)} but does not hold it, and vecssa never opens a file that "
        "an archive points to. Pass that file itself."
    )


def _unpacked(archive: zipfile.ZipFile, file: zipfile.ZipInfo, limit: int, subject: str) -> bytes:
    if file.file_size > limit:
        raise ModelError(f"{subject} holds {file.filename}, larger than the limit of {limit // 10**6} MB.")
    if file.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # others cannot be read in part
        raise ModelError(f"{subject} is not packed with deflate. Unpack it and load the model inside.")
    with archive.open(file) as stream:
        return stream.read(limit)


def _choose(manifest: bytes, subject: str) -> tuple[str, bool]:
    """Where the model is, and whether the archive also describes simulations."""
    if b"<!ENTITY" in manifest.replace(b"\0", b""):
        raise ModelError(f"{subject} has a manifest with XML entities, which vecssa never expands.")
    entries = [
        each.attrib for each in ElementTree.fromstring(manifest.lstrip()).iter() if each.get("location")
    ]
    formats = {each["location"]: each.get("format", "").lower().rpartition("/")[2] for each in entries}
    masters = {
        each["location"] for each in entries if each.get("master", "").strip().lower() in ("true", "1")
    }
    models = [location for location, kind in formats.items() if kind.startswith(("sbml", "x.sbml"))]
    chosen = [location for location in models if location in masters] or models
    if not chosen:
        raise ModelError(
            f"{subject} is a COMBINE archive with no SBML model. It lists {some(list(formats))}."
        )
    if len(chosen) > 1:
        raise ModelError(
            f"{subject} holds the SBML models {some(chosen)}, and no single one is its master. Unpack it and "
            "load the one that you want."
        )
    return chosen[0], any(kind.startswith(("sed-ml", "sedml")) for kind in formats.values())
