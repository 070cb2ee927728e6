"""Where a study is kept. A database's password stays in this module."""

import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from optuna.storages import BaseStorage, JournalStorage, RDBStorage
from optuna.storages.journal import JournalFileBackend
from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError, SQLAlchemyError

from shearscore.errors import InputError

JOURNAL_SUFFIXES = (".journal", ".log")
ATTEMPTS = 3
"""Workers that start together on a new database can trip over each other's CREATE TABLE."""


@dataclass(frozen=True)
class Store:
    location: URL | Path = field(repr=False)

    @classmethod
    def of(cls, setting: str | None, folder: Path) -> Self:
        """From ``sweep.storage``, which no error repeats, in case it holds a password."""
        if setting in (None, "", "null"):
            return cls(URL.create("sqlite", database=str(folder.resolve() / "study.db")))
        assert setting is not None
        if "://" not in setting and setting.endswith(JOURNAL_SUFFIXES):
            return cls(Path(setting).expanduser())
        if setting.count("@") > 1 and not setting.startswith("sqlite"):
            raise InputError("sweep.storage has more than one @; write one in a password as %40")
        try:
            return cls(make_url(setting))
        except (ArgumentError, ValueError):
            raise InputError(
                "sweep.storage is neither a database URL nor a journal; give sqlite:///FILE.db, "
                "postgresql://USER:PASSWORD@HOST/DATABASE or FILE.journal"
            ) from None

    def __str__(self) -> str:
        if isinstance(self.location, Path):
            return str(self.location)
        # Options can hold secrets too, under names that differ by driver.
        return self.location.set(query={}).render_as_string(hide_password=True)

    def open(self) -> BaseStorage:
        if isinstance(self.location, Path):
            self.location.parent.mkdir(parents=True, exist_ok=True)
            return JournalStorage(JournalFileBackend(str(self.location)))
        is_sqlite = self.location.get_backend_name() == "sqlite"
        options = {"connect_args": {"timeout": 60}} if is_sqlite else {"pool_pre_ping": True}
        for attempt in range(ATTEMPTS):
            time.sleep(attempt)
            try:
                return RDBStorage(self.location.render_as_string(hide_password=False), options)
            except ImportError as error:
                driver = getattr(error.__cause__, "name", None) or "its driver"
                raise InputError(
                    f"{self} needs {driver}; for PostgreSQL, `pip install 'psycopg[binary]'`"
                ) from None
            except (SQLAlchemyError, RuntimeError) as error:
                cause = str(getattr(error, "orig", None) or error).splitlines()[0]
        raise InputError(f"cannot open the study in {self} ({cause}); check sweep.storage")
