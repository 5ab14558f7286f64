"""Files and folders, on the local disk or on any file system that fsspec knows."""

import os
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from fsspec import AbstractFileSystem
from fsspec.core import split_protocol, url_to_fs

from torchmanifold._errors import OptionError


@dataclass(frozen=True)
class Location:
    """A local absolute path, or a URL such as `s3://bucket/run`."""

    url: str

    @classmethod
    def of(cls, given: "str | os.PathLike[str] | Location") -> "Location":
        """The location that a user's path or URL names. An unknown protocol is an error."""
        if isinstance(given, Location):
            return given
        text = os.fspath(given)
        protocol, rest = split_protocol(text)
        if protocol is None and text.startswith(("file:", "local:")):  # fsspec takes these without the slashes too
            protocol, _, rest = text.partition(":")
        if protocol in (None, "file", "local"):
            return cls(str(Path(rest).expanduser().absolute()))
        try:
            url_to_fs(text)
        except (ImportError, ValueError) as error:
            raise OptionError(f"Cannot use {text}: {error}. Install fsspec's package for {protocol!r}.") from None
        return cls(f"{protocol}://{rest.rstrip('/')}")

    def __str__(self) -> str:
        return self.url

    def __truediv__(self, name: str) -> "Location":
        return Location(
            str(Path(self.url, name)) if self.is_local else f"{self.url}{'' if self.url.endswith('/') else '/'}{name}"
        )

    @property
    def is_local(self) -> bool:
        return split_protocol(self.url)[0] is None

    def exists(self) -> bool:
        files, path = self._opened()
        return bool(files.exists(path)) or (self.is_local and os.path.lexists(path))

    def stamp(self) -> str | None:
        """Text that changes whenever the file is written again; None if there is no file."""
        files, path = self._opened()
        files.invalidate_cache()
        return str(files.ukey(path)) if files.exists(path) else None

    def is_file(self) -> bool:
        files, path = self._opened()
        return bool(files.isfile(path))

    def is_folder(self) -> bool:
        files, path = self._opened()
        return bool(files.isdir(path))

    def make_folder(self) -> None:
        files, path = self._opened()
        files.makedirs(path, exist_ok=True)

    def read(self, n_bytes: int | None = None) -> bytes:
        """The whole file, or its first bytes."""
        files, path = self._opened()
        return bytes(files.cat_file(path) if n_bytes is None else files.head(path, n_bytes))

    def write(self, content: str | bytes) -> None:
        """Replace the file in one step, so that a reader sees the old one or the new one even if we are killed."""
        if isinstance(content, str):
            content = content.encode("utf-8", errors="backslashreplace")
        files, path = self._opened()
        folder, separator, name = path.rpartition(os.sep if self.is_local else "/")
        partial = f"{folder}{separator}.{name}.{uuid.uuid4().hex}.partial"
        try:
            if self.is_local:
                with open(partial, "wb") as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
                os.replace(partial, path)
                return
            files.pipe_file(partial, content)
            # A file system that can rename has its own `mv`. An object store replaces a file with a copy in one step.
            (files.cp_file if type(files).mv is AbstractFileSystem.mv else files.mv)(partial, path)
        finally:
            with suppress(OSError):
                files.rm_file(partial)

    def _opened(self) -> tuple[AbstractFileSystem, str]:
        # A local name may hold "::", which fsspec would read as a chain of protocols.
        return (url_to_fs("/")[0], self.url) if self.is_local else url_to_fs(self.url)
