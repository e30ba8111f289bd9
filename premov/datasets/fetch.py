"""Downloading WAY-EEG-GAL and PhysioNet's motor imagery data, with retries and resumption."""

import contextlib
import hashlib
import logging
import os
import re
from collections import deque
from collections.abc import Iterator, Sequence
from http import HTTPStatus
from importlib import resources
from pathlib import Path
from time import sleep

import requests
from tqdm import tqdm

from premov.config.typed import require, unknown
from premov.datasets import physionet
from premov.errors import PremovError
from premov.storage.locks import is_locked, locked

log = logging.getLogger(__name__)

_WAITS_S = (1, 2, 4, 8, 15, 30, 60, 60, 60, 60)  # backoff after consecutive failures
_MAX_WAIT_S = 600  # caps the server's Retry-After
_TIMEOUT_S = 60
_MAX_BAD_CHECKSUMS = 3
_CHUNK_BYTES = 1 << 16

PHYSIONET_URL = physionet.URL
_MNE_FOLDER = "MNE-eegbci-data/files/eegmmidb/1.0.0"  # so that MNE finds the same files
_PHYSIONET_SUBJECTS = range(1, 110)
URL = "https://ndownloader.figshare.com/files/{}"
# Keyed by URL, so that pointing URL at a mirror or a test server never leads back to figshare.
_FALLBACKS = {URL: ["https://api.figshare.com/v2/file/download/{}"]}
FILES = {  # figshare's number for each subject's zip, and its MD5
    "P1": (3229301, "db738ebf022abd6826879d9afee3202c"),
    "P2": (3229304, "1bd75993ae538c35f8c403e4e5ff40e5"),
    "P3": (3229307, "891bfca8516056201e5a214b2fde4558"),
    "P4": (3229310, "b921d5e1d82151bf00fc041419ef22e9"),
    "P5": (3229313, "2ef0bc0c9bc2840fd28190a6fc5e9602"),
    "P6": (3209486, "5cf49ca627cbc3e8ef8e3c03a180c1d3"),
    "P7": (3209501, "125e2958872b3c06aeb3b729f282482a"),
    "P8": (3209504, "56e39cfa3e7ea8361d51e8810fd65cb2"),
    "P9": (3209495, "6e3eda3b36de5c1bbf09c5432258af79"),
    "P10": (3209492, "4037a88eedc22bc6a3cbb786ab993ac2"),
    "P11": (3209498, "45b7e844786b4707f5cd0dda42ecb63a"),
    "P12": (3209489, "d8e1d2bfd8cf58ceff8d9d21a7114e85"),
}


class _Failure(Exception):
    """One attempt failed. ``wait_s`` is the server's Retry-After."""

    def __init__(self, cause: str, wait_s: int = 0) -> None:
        super().__init__(cause)
        self.wait_s = wait_s


class _Refused(_Failure):
    """A permanent failure: retrying this URL would not help."""


class _BadChecksum(_Failure):
    """The whole file arrived, but its checksum is wrong."""


def fetch_way_eeg_gal(folder: Path, subjects: Sequence[str] | None = None) -> list[Path]:
    """Download each subject's zip. Complete files are kept, and partial ones are resumed."""
    normalised = (f"P{name.upper().lstrip('P0')}" for name in subjects or FILES)
    subject_names = list(dict.fromkeys(normalised))
    for subject in set(subject_names) - FILES.keys():
        raise unknown("subject", subject, FILES)
    templates = [URL, *_FALLBACKS.get(URL, ())]
    for subject in subject_names:
        file_id, md5 = FILES[subject]
        urls = [template.format(file_id) for template in templates]
        download(urls, folder / f"{subject}.zip", f"md5:{md5}")
    return [folder / f"{subject}.zip" for subject in subject_names]


def fetch_physionet(folder: Path, subjects: Sequence[str] | None = None) -> list[Path]:
    """Download each subject's three imagery runs, in the layout that ``folder`` already has.

    Valid files are kept, and damaged ones are replaced where they lie.
    """
    numbers = [name.upper().removeprefix("S") for name in subjects or map(str, _PHYSIONET_SUBJECTS)]
    for number in numbers:
        is_known = number.isdecimal() and int(number) in _PHYSIONET_SUBJECTS
        require(is_known, "One of --subjects", number, "a number from 1 to 109")
    registry = resources.files("mne").joinpath("data/eegbci_checksums.txt").read_text("ascii")
    checksums = dict(line.split() for line in registry.splitlines())
    present = physionet.find_runs(folder)
    present_by_name = {path.name: path for _, _, path in present}
    paths = []
    for subject in sorted({f"S{int(number):03d}" for number in numbers}):
        subject_folder = _subject_folder(folder, subject, present)
        for run in physionet.IMAGINED_FISTS:
            name = f"{subject}R{run:02d}.edf"
            path = present_by_name.get(name, subject_folder / name)
            address = f"{subject}/{name}"
            download([PHYSIONET_URL + address], path, f"sha256:{checksums[address]}")
            paths.append(path)
    return paths


def _subject_folder(root: Path, subject: str, present: list[tuple[str, int, Path]]) -> Path:
    """Choose a folder beside the subject's other runs, or else like another subject's."""
    if not present:
        return root / _MNE_FOLDER / subject
    model_subject, _, path = min(present, key=lambda file: file[0] != subject)
    has_subject_folders = path.parent != root and path.parent.name == model_subject
    return path.parent.with_name(subject) if has_subject_folders else path.parent


def download(urls: Sequence[str], path: Path, checksum: str) -> None:
    """Download ``path`` from any of ``urls``, unless a valid copy exists.

    The data go to ``<path>.partial``, from which a later call resumes. That file is renamed to
    ``path`` only once it has the ``checksum``, which is written like ``md5:db738e...``.
    """
    partial = path.with_name(f"{path.name}.partial")
    try:
        if _has_checksum(path, checksum):  # before any lock, since a shared folder may be read-only
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        with _download_lock(path):
            if _has_checksum(path, checksum):  # another process has fetched it meanwhile
                return
            if path.exists():
                log.warning("%s has the wrong checksum, and will be replaced.", path)
            _download_with_retries(urls, partial, checksum)
            partial.replace(path)
    except _Failure as failure:
        raise PremovError(
            f"Could not fetch {path}: {failure}. If you run the command again later, it will go "
            f"on where it stopped. Or save {urls[0]} under that name with a browser."
        ) from failure
    except OSError as error:
        raise PremovError(
            f"Cannot store {path}: {error}. Free some space or check the folder's permissions, "
            "and run the command again; it will go on where it stopped. --out chooses another "
            "folder."
        ) from error


@contextlib.contextmanager
def _download_lock(path: Path) -> Iterator[None]:
    """Lock ``path`` against concurrent downloads."""
    lock_path = path.with_name(f".{path.name}.lock")
    if is_locked(lock_path):
        log.info("Waiting for another premov fetch, which is downloading %s.", path)
    with locked(lock_path):
        yield
    # Deleting the lock is safe only after success: the next process finds the file, and only reads.
    with contextlib.suppress(OSError):
        lock_path.unlink()


def _download_with_retries(urls: Sequence[str], partial: Path, checksum: str) -> None:
    """Try the URLs in turn. An attempt that adds new bytes resets the count of failures."""
    remaining_urls = deque(urls)
    n_failures, n_bad_checksums, most_bytes = 0, 0, _size(partial)
    while True:
        try:
            _download_rest(remaining_urls[0], partial, checksum)
            return
        except _Refused as refusal:
            remaining_urls.popleft()
            if not remaining_urls:
                raise
            log.warning("%s: %s. Trying %s.", partial.stem, refusal, remaining_urls[0])
        except _Failure as failure:
            if isinstance(failure, _BadChecksum):
                partial.unlink(missing_ok=True)
                n_bad_checksums, most_bytes = n_bad_checksums + 1, 0
            if _size(partial) > most_bytes:
                n_failures, most_bytes = 0, _size(partial)
            else:
                remaining_urls.rotate(-1)
            if n_failures == len(_WAITS_S) or n_bad_checksums == _MAX_BAD_CHECKSUMS:
                raise
            wait_s = min(max(_WAITS_S[n_failures], failure.wait_s), _MAX_WAIT_S)
            n_failures += 1
            log.warning("%s: %s. Trying again in %d s.", partial.stem, failure, wait_s)
            sleep(wait_s)


def _download_rest(url: str, partial: Path, checksum: str) -> None:
    """Request the rest of ``partial`` once. Raise `_Failure` unless that makes it valid."""
    headers = {"Accept-Encoding": "identity"}  # so that a range counts the file's own bytes
    if n_received := _size(partial):
        headers["Range"] = f"bytes={n_received}-"
    try:
        with requests.get(url, headers=headers, stream=True, timeout=_TIMEOUT_S) as response:
            if n_received and response.status_code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                total: int | None = n_received  # nothing is left, so the checksum decides
            else:
                _require_file(response)
                start, total = _extent(response, n_received)
                _save(response, partial, start, total)
    except requests.Timeout as error:
        raise _Failure(f"{url} was silent for {_TIMEOUT_S} s") from error
    except requests.RequestException as error:  # an OSError, but not a disk error
        raise _Failure(f"the connection to {url} failed ({error})") from error
    if total is not None and _size(partial) < total:
        raise _Failure(f"{url} sent only a part")
    if _has_checksum(partial, checksum):
        return
    if total is None:  # it may only be truncated, which the next range request will show
        raise _Failure("it is cut short, or its checksum is wrong")
    raise _BadChecksum("its checksum is wrong")


def _require_file(response: requests.Response) -> None:
    """Raise `_Failure` unless the response's body is the file or a range of it."""
    status = response.status_code
    if status in (HTTPStatus.OK, HTTPStatus.PARTIAL_CONTENT):
        # A captive portal's login page must not overwrite the partial download.
        if response.headers.get("Content-Type", "").startswith("text/html"):
            raise _Failure("a web page came in place of the file; the network may need a login")
        return
    cause = f"the server answered {status} {response.reason}"
    # With 202 Accepted, figshare sends no file yet.
    transient = (HTTPStatus.ACCEPTED, HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
    if status in transient or status >= HTTPStatus.INTERNAL_SERVER_ERROR:
        retry_after = response.headers.get("Retry-After", "")
        raise _Failure(cause, wait_s=int(retry_after) if retry_after.isdecimal() else 0)
    raise _Refused(cause)


def _extent(response: requests.Response, n_received: int) -> tuple[int, int | None]:
    """Return the offset at which the body starts, and the file's size if the server gives it."""
    if response.status_code == HTTPStatus.OK:  # the whole file, even if a range was requested
        length = response.headers.get("Content-Length", "")
        return 0, int(length) if length.isdecimal() else None
    content_range = re.fullmatch(
        r"bytes (\d+)-\d+/(\d+|\*)", response.headers.get("Content-Range", "")
    )
    if not content_range or int(content_range[1]) > n_received:
        raise _Failure("the server sent another part of the file than was asked for")
    return int(content_range[1]), None if content_range[2] == "*" else int(content_range[2])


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


def _has_checksum(path: Path, checksum: str) -> bool:
    if not path.exists():
        return False
    algorithm, _, expected = checksum.partition(":")
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, lambda: hashlib.new(algorithm, usedforsecurity=False))
    return digest.hexdigest() == expected
