"""Where a run's studies are kept: in a journal in its folder, or in a database."""

import os
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from optuna.exceptions import StorageInternalError
from optuna.storages import BaseStorage, RDBStorage
from optuna.storages.journal import JournalFileBackend, JournalFileOpenLock, JournalStorage

from premov.config.passwords import PASSWORD_VARIABLE, split_password
from premov.errors import PremovError
from premov.nesting import too_deep
from premov.storage.files import is_disk_full, write_text
from premov.storage.locks import locked

JOURNAL = "study.log"
PREFIX_FILE = "study.id"  # holds the start of the names of this run's studies in a database
REFUSED = "refused"  # marks a study whose search space has turned out to be invalid


@dataclass(frozen=True)
class StudyStorage:
    """Optuna's storage, the folder of the workers' locks, and what precedes each study's name."""

    backend: BaseStorage
    locks: Path
    prefix: str = ""

    def stored_config(self) -> dict[str, Any]:
        """Return the config with which the run's studies were begun, or {} if there are none."""
        attrs = self._attributes().values()
        return next((study["config"] for study in attrs if "config" in study), {})

    def discard_if_refused(self) -> bool:
        """Delete the studies of a search that can never finish, and return whether it was one."""
        with locked(self.locks / "study.lock"):
            studies = self._attributes()
            if not any(REFUSED in attrs for attrs in studies.values()):
                return False
            for name in sorted(studies, key=lambda name: REFUSED in studies[name]):  # the mark last
                self.backend.delete_study(self.backend.get_study_id_from_name(name))
        return True

    def _attributes(self) -> dict[str, dict[str, Any]]:
        studies = self.backend.get_all_studies()
        return {s.study_name: s.user_attrs for s in studies if s.study_name.startswith(self.prefix)}


@contextmanager
def open_storage(folder: Path, url: str | None) -> Iterator[StudyStorage]:
    """Open the studies of the run in ``folder``, and explain the storage's errors in the block."""
    try:
        with ExitStack() as stack:
            with locked(folder / ".locks/study.lock"):
                if (folder / (JOURNAL if url else PREFIX_FILE)).exists():
                    place = f"in {JOURNAL}. Leave out" if url else "in a database. Give its URL as"
                    raise PremovError(
                        f"{folder} has its studies {place} tune.storage, or choose another folder."
                    )
                storage = stack.enter_context(_database(folder, url)) if url else journal(folder)
            yield storage
    except OSError as error:
        if not is_disk_full(error) and str(folder) not in str(error.filename):
            raise  # such as a file that a user's network cannot find
        remedy = "Free some space; it resumes" if is_disk_full(error) else "Choose another"
        raise PremovError(
            f"Cannot write the study in the folder {folder}: {error}. {remedy}."
        ) from error


def journal(folder: Path) -> StudyStorage:
    file, locks = folder / JOURNAL, folder / ".locks"
    try:
        backend = JournalStorage(JournalFileBackend(str(file), _JournalLock(file, locks)))
    except RecursionError:
        raise too_deep(file) from None
    return StudyStorage(backend, locks)


@contextmanager
def _database(folder: Path, text: str) -> Iterator[StudyStorage]:
    from sqlalchemy import make_url
    from sqlalchemy.exc import SQLAlchemyError

    text, password = split_password(text)
    password = password or os.environ.get(PASSWORD_VARIABLE, "")

    def explained(error: Exception) -> PremovError:
        cause = str(error.__cause__ or error).strip().partition("\n")[0]
        cause = cause.replace(password, "***") if password else cause
        remedy = "Check the URL, the password and the server. The same command then resumes."
        if isinstance(error, ImportError):
            remedy = "Install its driver: for PostgreSQL, pip install 'premov[postgres]'."
        return PremovError(f"Cannot use the database in tune.storage: {cause}. {remedy}")

    try:
        url = make_url(text)
        if url.drivername in ("postgres", "postgresql"):  # SQLAlchemy 2.0 would take psycopg2
            url = url.set(drivername="postgresql+psycopg")
        if password and url.username:
            url = url.set(password=password)
        elif password and "user" in url.query:
            url = url.update_query_dict({"password": password})
        # A connection may be dropped while it idles through a long fit.
        backend = RDBStorage(url.render_as_string(False), engine_kwargs={"pool_pre_ping": True})
    except (SQLAlchemyError, StorageInternalError, ImportError, ValueError) as error:
        raise explained(error) from None
    try:
        if not (file := folder / PREFIX_FILE).exists():
            write_text(file, f"{folder.resolve().name[:80]}-{secrets.token_hex(6)}/")
        yield StudyStorage(backend, folder / ".locks", file.read_text("utf-8"))
    except (SQLAlchemyError, StorageInternalError) as error:
        raise explained(error) from None
    finally:
        backend.remove_session()
        backend.engine.dispose()


class _JournalLock(JournalFileOpenLock):
    """The lock for each write to the journal.

    Optuna's own lock outlives a killed worker by 30 s. It also leaves that worker's half-written
    line, which the next write would join, making the journal unreadable.
    """

    def __init__(self, journal: Path, locks: Path) -> None:
        super().__init__(str(journal))
        self.journal, self.path, self.held = journal, locks / "write.lock", ExitStack()

    def acquire(self) -> bool:
        with ExitStack() as stack:
            stack.enter_context(locked(self.path))
            _drop_unfinished_line(self.journal)
            self.held = stack.pop_all()
        return True

    def release(self) -> None:
        self.held.close()


def _drop_unfinished_line(journal: Path) -> None:
    with journal.open("rb+") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - 1, 0))
        if file.read() not in (b"", b"\n"):
            file.truncate(journal.read_bytes().rfind(b"\n") + 1)
