"""Downloading one large file over a connection that may fail."""

import contextlib
import hashlib
import logging
import os
import re
from collections import deque
from collections.abc import Iterator, Sequence
from http import HTTPStatus
from pathlib import Path
from time import sleep

import requests
from tqdm import tqdm

from premov.errors import PremovError
from premov.storage.locks import is_locked, locked

log = logging.getLogger(__name__)

_WAITS_S = (1, 2, 4, 8, 15, 30, 60, 60, 60, 60)  # after each failure in a row
_LONGEST_WAIT_S = 600  # whatever the server asks for
_TIMEOUT_S = 60
_MAX_WRONG_COPIES = 3
_CHUNK_BYTES = 1 << 16


class _Failure(Exception):
    """One attempt failed. ``wait_s`` is how long the server asked to be left alone."""

    def __init__(self, cause: str, wait_s: int = 0) -> None:
        super().__init__(cause)
        self.wait_s = wait_s


class _Refused(_Failure):
    """Asking this address again would not help."""


class _WrongCopy(_Failure):
    """The whole file arrived, with another checksum."""


def download(urls: Sequence[str], path: Path, md5: str) -> None:
    """Fetch ``path`` from any of ``urls``, unless it is there already.

    The bytes gather in ``<path>.partial``, from which a later call resumes. That file takes the
    name ``path`` only once its checksum is right.
    """
    partial = path.with_name(f"{path.name}.partial")
    try:
        if _is_whole(path, md5):  # before any lock, since a shared folder may be read-only
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        with _only_writer(path):
            if _is_whole(path, md5):  # another process has fetched it meanwhile
                return
            if path.exists():
                log.warning("%s has the wrong checksum, and will be replaced.", path)
            _keep_trying(urls, partial, md5)
            partial.replace(path)
    except _Failure as failure:
        raise PremovError(
            f"Could not fetch {path}: {failure}. Run the command again later, and it will go on "
            f"where it stopped. Or save {urls[0]} under that name with a browser."
        ) from failure
    except OSError as error:
        raise PremovError(
            f"Cannot store {path}: {error}. Free some space or check the folder's permissions, "
            "and run the command again; it will go on where it stopped. --out chooses another "
            "folder."
        ) from error


@contextlib.contextmanager
def _only_writer(path: Path) -> Iterator[None]:
    lock_path = path.with_name(f".{path.name}.lock")
    if is_locked(lock_path):
        log.info("Waiting for another premov fetch, which is downloading %s.", path)
    with locked(lock_path):
        yield
    # Only after a success can the lock go: whoever comes next finds the file and writes nothing.
    with contextlib.suppress(OSError):
        lock_path.unlink()


def _keep_trying(urls: Sequence[str], partial: Path, md5: str) -> None:
    """Take the addresses in turn. A connection that breaks after new bytes is no setback."""
    addresses = deque(urls)
    n_failures, n_wrong_copies, most_bytes = 0, 0, _size(partial)
    while True:
        try:
            _complete(addresses[0], partial, md5)
            return
        except _Refused as refusal:
            addresses.popleft()
            if not addresses:
                raise
            log.warning("%s: %s. Trying %s.", partial.stem, refusal, addresses[0])
        except _Failure as failure:
            if isinstance(failure, _WrongCopy):
                partial.unlink(missing_ok=True)
                n_wrong_copies, most_bytes = n_wrong_copies + 1, 0
            if _size(partial) > most_bytes:
                n_failures, most_bytes = 0, _size(partial)
            else:
                addresses.rotate(-1)
            if n_failures == len(_WAITS_S) or n_wrong_copies == _MAX_WRONG_COPIES:
                raise
            wait_s = min(max(_WAITS_S[n_failures], failure.wait_s), _LONGEST_WAIT_S)
            n_failures += 1
            log.warning("%s: %s. Trying again in %d s.", partial.stem, failure, wait_s)
            sleep(wait_s)


def _complete(url: str, partial: Path, md5: str) -> None:
    """Ask once for what ``partial`` lacks. Either it is then whole, or this raises."""
    headers = {"Accept-Encoding": "identity"}  # so that a range counts the file's own bytes
    if have := _size(partial):
        headers["Range"] = f"bytes={have}-"
    try:
        with requests.get(url, headers=headers, stream=True, timeout=_TIMEOUT_S) as response:
            if have and response.status_code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                total: int | None = have  # there is no more, so the checksum decides
            else:
                _require_file(response)
                start, total = _extent(response, have)
                _save(response, partial, start, total)
    except requests.Timeout as error:
        raise _Failure(f"{url} was silent for {_TIMEOUT_S} s") from error
    except requests.RequestException as error:  # an OSError too, but not the disk's
        raise _Failure(f"the connection to {url} failed ({error})") from error
    if total is not None and _size(partial) < total:
        raise _Failure(f"{url} sent only a part")
    if _is_whole(partial, md5):
        return
    if total is None:  # it may only be cut short, which asking for the rest will show
        raise _Failure("it is cut short, or its checksum is wrong")
    raise _WrongCopy("its checksum is wrong")


def _require_file(response: requests.Response) -> None:
    status = response.status_code
    if status in (HTTPStatus.OK, HTTPStatus.PARTIAL_CONTENT):
        # A network's login page must not take the place of what has arrived so far.
        if response.headers.get("Content-Type", "").startswith("text/html"):
            raise _Failure("a web page came in place of the file; the network may need a login")
        return
    cause = f"the server answered {status} {response.reason}"
    # With 202 Accepted, figshare sends no file yet.
    passing = (HTTPStatus.ACCEPTED, HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
    if status in passing or status >= HTTPStatus.INTERNAL_SERVER_ERROR:
        asked = response.headers.get("Retry-After", "")
        raise _Failure(cause, wait_s=int(asked) if asked.isdecimal() else 0)
    raise _Refused(cause)


def _extent(response: requests.Response, have: int) -> tuple[int, int | None]:
    """Where in the file the body starts, and the file's size if the server gives it."""
    if response.status_code == HTTPStatus.OK:  # all of it, even if only the rest was asked for
        length = response.headers.get("Content-Length", "")
        return 0, int(length) if length.isdecimal() else None
    stated = re.fullmatch(r"bytes (\d+)-\d+/(\d+|\*)", response.headers.get("Content-Range", ""))
    if not stated or int(stated[1]) > have:
        raise _Failure("the server sent another part of the file than was asked for")
    return int(stated[1]), None if stated[2] == "*" else int(stated[2])


def _save(response: requests.Response, partial: Path, start: int, total: int | None) -> None:
    with (
        partial.open("ab") as file,  # unlike a temporary file, this one follows the umask
        tqdm(desc=partial.stem, initial=start, total=total, unit="B", unit_scale=True) as bar,
    ):
        file.truncate(start)
        for chunk in response.iter_content(_CHUNK_BYTES):
            file.write(chunk)
            bar.update(len(chunk))
        file.flush()
        os.fsync(file.fileno())


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def _is_whole(path: Path, md5: str) -> bool:
    if not path.exists():
        return False
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False))
    return digest.hexdigest() == md5
