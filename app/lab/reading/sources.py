"""From standard input, archives, compressed files and folders of parts to plain files."""

import bz2
import errno
import gzip
import hashlib
import lzma
import shutil
import sys
import tarfile
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple
from urllib.parse import unquote

from app.lab.reading.common import listed, unreadable
from gmcp_bandit.errors import GmcpError, quoted

# Unpacked, a file may be this many times its size; any file may reach the first limit, and none the second.
_MOST_EXPANSION, _ALWAYS_ALLOWED, _MOST_BYTES = 200, 256 << 20, 64 << 30
_MOST_PARTS, _DEEPEST = 20_000, 3
_REMARKS = ("readme", "license", "licence")
_DAMAGE = (
    OSError,
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    tarfile.TarError,
    RuntimeError,
    ValueError,
)


class Part(NamedTuple):
    path: Path
    name: str
    # The columns that its folders give it, as in day=3/part-0.csv.
    columns: dict[str, str]


class Source:
    """Whatever had to be unpacked is kept in a temporary folder for as long as this object lives."""

    def __init__(self, path: Path | str) -> None:
        self._folder: Path | None = None
        self._unpacked = 0
        path = self._copy(sys.stdin.buffer, _MOST_BYTES) if str(path) == "-" else Path(path)
        if not path.exists():
            raise unreadable(f"there is no file {quoted(str(path))}; check the path")
        if path.is_dir():
            names = {
                file: file.relative_to(path).as_posix() for file in sorted(path.rglob("*")) if file.is_file()
            }
            names = {file: name for file, name in names.items() if _is_data(name) and file.stat().st_size}
        elif path.is_file():
            names = {path: ""}
        else:
            with path.open("rb") as pipe:
                names = {self._copy(pipe, _MOST_BYTES): ""}
        self._given = list(names)
        self._room = min(
            max(_ALWAYS_ALLOWED, _MOST_EXPANSION * sum(f.stat().st_size for f in names)), _MOST_BYTES
        )
        self._unpacked = 0
        self.parts = [part for file, name in names.items() for part in self._parts(file, name, 0)]
        if not self.parts:
            raise unreadable("there is no data file in it; give a file, or a folder or an archive of parts")
        if len(self.parts) > _MOST_PARTS:
            raise unreadable(f"it holds over {_MOST_PARTS:,} files; join them, or give fewer at a time")
        if (
            len({PurePosixPath(part.name).suffix.lower() for part in self.parts if "part-" not in part.name})
            > 1
        ):
            names_found = listed([part.name for part in self.parts])
            raise unreadable(
                f"it holds files of several kinds ({names_found}); give just the one with the log"
            )

    def digest(self) -> str:
        """Of the bytes as they were given."""
        digest = hashlib.sha256()
        for path in self._given:
            with path.open("rb") as file:
                while block := file.read(1 << 20):
                    digest.update(block)
        return digest.hexdigest()

    def _parts(self, path: Path, name: str, depth: int) -> Iterator[Part]:
        with path.open("rb") as file:
            head = file.read(512)
        packing = next((kind for kind, (marks, _) in _PACKINGS.items() if head.startswith(marks)), None)
        if packing == "bz2" and head[4:10] not in (b"1AY&SY", b"\x17rE8P\x90"):
            packing = None
        packing = (
            "tar" if head[257:262] == b"ustar" and b"\0" in head else "zip" if head[:4] in _ZIP else packing
        )
        if packing and depth == _DEEPEST:
            raise unreadable("it is packed many times over; unpack it first")
        try:
            members = self._unpack(path, packing) if packing else None
        except _DAMAGE as error:
            if isinstance(error, GmcpError) or getattr(error, "errno", None) == errno.ENOSPC:
                raise
            raise unreadable(
                f"the {'zip or xlsx' if packing == 'zip' else packing} data is "
                "damaged, cut short or locked; copy it again, or unpack it"
            ) from None
        if members is None:
            folders = (folder.split("=", 1) for folder in PurePosixPath(name).parts[:-1] if "=" in folder)
            yield Part(
                path, name, {unquote(key): "" if "HIVE_DEFAULT" in v else unquote(v) for key, v in folders}
            )
        for member, inner in members or ():
            yield from self._parts(member, "/".join(filter(None, (name, inner))), depth + 1)

    def _unpack(self, path: Path, packing: str) -> list[tuple[Path, str]] | None:
        """None for a workbook, which its own reader unpacks."""
        if packing == "tar":
            with tarfile.open(path, "r:") as tar:
                files = sorted(
                    (m for m in tar if m.isfile() and m.size and _is_data(m.name)), key=lambda m: m.name
                )
                return [
                    (self._copy(tar.extractfile(m), self._room), m.name) for m in files[: _MOST_PARTS + 1]
                ]
        if packing != "zip":
            with _PACKINGS[packing][1](path) as packed:
                return [(self._copy(packed, self._room), "")]
        with zipfile.ZipFile(path) as archive:
            self._check(sum(member.file_size for member in archive.infolist()), self._room)
            if "[Content_Types].xml" in archive.namelist():
                return None
            names = sorted(m.filename for m in archive.infolist() if m.file_size and _is_data(m.filename))
            return [(self._copy(archive.open(name), self._room), name) for name in names[: _MOST_PARTS + 1]]

    def _copy(self, stream: Any, room: int) -> Path:
        if self._folder is None:
            self._folder = Path(tempfile.mkdtemp(prefix="gmcp-"))
            weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        with tempfile.NamedTemporaryFile(dir=self._folder, delete=False) as copy:
            while block := stream.read(1 << 20):
                self._unpacked += len(block)
                self._check(self._unpacked, room)
                copy.write(block)
        return Path(copy.name)

    def _check(self, size: int, room: int) -> None:
        if size > room:
            raise unreadable(
                f"it expands past {room >> 20:,} MiB, the limit for a file of its size; "
                "if that is right, unpack it first"
            )


def _is_data(name: str) -> bool:
    """Not what Spark, macOS or a publisher puts beside the data."""
    parts = PurePosixPath(name).parts
    hidden = any(part.startswith(("_", ".")) and "=" not in part for part in parts)
    return bool(parts) and not hidden and not parts[-1].lower().startswith(_REMARKS)


def _open_zstd(path: Path) -> IO[bytes]:
    # Importing Arrow takes longer than reading a small CSV.
    import pyarrow as pa

    stream: IO[bytes] = pa.CompressedInputStream(str(path), "zstd")
    return stream


_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_PACKINGS: dict[str, tuple[bytes, Callable[[Path], Any]]] = {
    "gzip": (b"\x1f\x8b", gzip.open),
    "bz2": (b"BZh", bz2.open),
    "xz": (b"\xfd7zXZ\0", lzma.open),
    "zstd": (b"\x28\xb5\x2f\xfd", _open_zstd),
}
