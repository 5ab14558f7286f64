"""Files and folders, on the local disk or on any file system that fsspec knows."""

import os
import uuid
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
        if protocol in (None, "file", "local"):
            return cls(str(Path(rest).expanduser().absolute()))
        try:
            url_to_fs(text)
        except (ImportError, ValueError) as error:
            raise OptionError(f"Cannot use {text}: {error}. Install fsspec's package for {protocol!r}.") from None
        return cls(text.rstrip("/"))

    def __str__(self) -> str:
        return self.url

    def __truediv__(self, name: str) -> "Location":
        return Location(str(Path(self.url, name)) if self.is_local else f"{self.url}/{name}")

    @property
    def is_local(self) -> bool:
        return split_protocol(self.url)[0] is None

    def is_file(self) -> bool:
        files, path = self._opened()
        return bool(files.isfile(path))

    def is_folder(self) -> bool:
        files, path = self._opened()
        return bool(files.isdir(path))

    def make_folder(self) -> None:
        files, path = self._opened()
        files.makedirs(path, exist_ok=True)

    def read(self) -> bytes:
        files, path = self._opened()
        return bytes(files.cat_file(path))

    def write(self, content: str | bytes) -> None:
        """Replace the file in one step, so that a reader sees the old one or the new one even if we are killed."""
        if isinstance(content, str):
            content = content.encode("utf-8", errors="backslashreplace")
        if not self.is_local:  # object stores replace a file in one step
            files, remote_path = self._opened()
            files.pipe_file(remote_path, content)
            return
        path = Path(self.url)
        partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
        try:
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    def _opened(self) -> tuple[AbstractFileSystem, str]:
        # A local name may hold "::", which fsspec would read as a chain of protocols.
        return (url_to_fs("/")[0], self.url) if self.is_local else url_to_fs(self.url)
