"""Finished evaluations, kept in an SQLite file. docs/clusters.md describes the format.

Every change is one transaction, the file's creation included, so a process may die at any moment.
The rollback journal is used and not the write-ahead log, which fails on network file systems.
"""

import contextlib
import functools
import json
import os
import sqlite3
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact

from .checks import real_dtype

StorePath = str | os.PathLike[str] | None

VERSION = 1
"""The version of the file's format, which is kept as SQLite's `user_version`."""
IDENTITY_VERSION = "identity's version"
"""The key of an `Identity`'s version in its description. Where it is missing, the version is 1."""

# SQLite's `application_id`, which marks a file as a store.
_APPLICATION_ID = b"jxgb"
_SCHEMA = (
    "CREATE TABLE identity (json TEXT NOT NULL, checksum INTEGER NOT NULL)",
    "CREATE TABLE evaluations (point BLOB NOT NULL UNIQUE, value BLOB NOT NULL, "
    "checksum INTEGER NOT NULL)",
)
# Points are keyed by their bytes as little-endian float64, whatever the machine and the precision.
_POINT_DTYPE = np.dtype("<f8")

# The length of SQLite's header, and the place of the `application_id` in it.
_HEADER_BYTES = 100
_APPLICATION_ID_BYTES = slice(68, 72)
# The low byte of an extended SQLite error code is its primary code.
_PRIMARY_CODE_MASK = 0xFF
# The primary codes that blame the file's content. An error that Python raises itself has no code.
_DAMAGE_CODES = (None, sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
# Several runs may share a store, so each waits this long for another's lock before it gives up.
_LOCK_TIMEOUT_SECONDS = 120

# Other hardware and other versions of JAX round differently, so values agree within these relative
# tolerances.
_FLOAT64_RTOL = 1e-10
_FLOAT32_RTOL = 2e-5
# A small entry may have lost its digits by cancellation, so it may also differ by these fractions
# of the largest entry.
_FLOAT64_FLOOR = 1e-13
_FLOAT32_FLOOR = 2e-6


class StoreError(ValueError):
    """Raised when a file cannot be used as this function's store. The file has not been changed."""


class Identity(NamedTuple):
    """The record of the computation that a store was made for.

    Attributes:
        description: Settings by name, compared exactly.
        probes: Values of the user's functions at fixed points, compared to rounding. Unlike a
            hash of code, they survive upgrades and other hardware.
    """

    description: dict[str, str]
    probes: dict[str, np.ndarray]


def agree(old: np.ndarray, new: np.ndarray) -> bool:
    """Return whether two arrays differ by no more than rounding, in the working precision."""
    if old.shape != new.shape:
        return False
    old = old.astype(complex)
    new = new.astype(complex)
    largest = np.abs(old[np.isfinite(old)]).max(initial=0)
    is_double = real_dtype() == np.float64
    rtol = _FLOAT64_RTOL if is_double else _FLOAT32_RTOL
    floor = _FLOAT64_FLOOR if is_double else _FLOAT32_FLOOR
    return np.allclose(new, old, rtol=rtol, atol=floor * largest, equal_nan=True)


def numbered(path: StorePath, k: int) -> Path | None:
    """Return the store of a study's k-th function: "runs.db" gives "runs.0.db", "runs.1.db"..."""
    return None if path is None else Path(path).with_suffix(f".{k}{Path(path).suffix}")


class Store:
    """The values of one function, keyed by the exact bytes of each float64 point.

    Opening checks the whole file, or creates it. No connection is held between calls.

    Args:
        path: The file.
        identity: The computation that the file must have been made for.
        width: The length of a point.
        output: An array with the shape and the type of a value.
        first_version: Returns version 1 of `identity`. It is called only for a file of that age.

    Attributes:
        has_first_version: Whether the file's identity is of version 1, while `identity` is newer.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        identity: Identity,
        width: int,
        output: np.ndarray,
        first_version: Callable[[], Identity] | None = None,
    ):
        self.path = Path(path).expanduser().absolute()
        self._width = width
        self._value_shape = output.shape
        self._value_dtype = output.dtype.newbyteorder("<")
        self._layout = {
            "precision": real_dtype().name,
            "number of inputs": str(width),
            "value shape": str(list(output.shape)),
            "value type": output.dtype.name,
        }
        self._identity = Identity(identity.description | self._layout, identity.probes)
        self._first_version = first_version and functools.cache(first_version)
        self.has_first_version = False
        with self._transaction() as db:
            recorded_size = _pragma(db, "page_count") * _pragma(db, "page_size")
            if recorded_size and self.path.stat().st_size != recorded_size:
                raise self._damaged("its length is not the one recorded")
            if _pragma(db, "integrity_check(1)") != "ok":
                raise self._damaged("SQLite's integrity check fails")
            if recorded_size:
                self._check_identity(db)
                for row in db.execute("SELECT point, value, checksum FROM evaluations"):
                    self._checked_row(*row)
                return
        # The file is empty. Saving no points creates its tables, under a write lock.
        self.save(np.empty((0, width)), np.empty((0, *self._value_shape)))

    def load(
        self, points: Float[np.ndarray, "count N"]
    ) -> tuple[Bool[np.ndarray, " count"], Inexact[np.ndarray, "stored ..."]]:
        """Return a mask of the `points` that are stored, and the values of those points."""
        query = "SELECT point, value, checksum FROM evaluations WHERE point = ?"
        with self._transaction() as db:
            self._check_identity(db)
            rows = [db.execute(query, (key,)).fetchone() for key in _keys_of(points)]
        is_stored = np.array([row is not None for row in rows], bool)
        _, values = self._decode_rows([row for row in rows if row])
        return is_stored, values

    def sample(
        self, count: int, *, oldest: bool = False
    ) -> tuple[Float[np.ndarray, "rows N"], np.ndarray]:
        """Return up to `count` stored points and their values: the `oldest`, or a random choice."""
        # The order of the checksums is as good as random, and is the same at every call.
        order = "rowid" if oldest else "checksum"
        query = f"SELECT point, value, checksum FROM evaluations ORDER BY {order} LIMIT ?"
        with self._transaction() as db:
            self._check_identity(db)
            return self._decode_rows(db.execute(query, (count,)).fetchall())

    def save(
        self, points: Float[np.ndarray, "count N"], values: np.ndarray, *, if_empty: bool = False
    ) -> bool:
        """Add all the values in one transaction, and return whether they were accepted.

        A point that is already stored keeps its old value. With `if_empty`, a store that holds any
        values declines the new ones.
        """
        keys = _keys_of(points)
        blobs = [np.asarray(value, self._value_dtype).tobytes() for value in values]
        rows = [(key, blob, zlib.crc32(key + blob)) for key, blob in zip(keys, blobs, strict=True)]
        with self._transaction("IMMEDIATE") as db:
            if not _pragma(db, "schema_version"):
                self._create(db)
            self._check_identity(db)
            if if_empty and db.execute("SELECT 1 FROM evaluations LIMIT 1").fetchone():
                return False
            db.executemany("INSERT OR IGNORE INTO evaluations VALUES (?, ?, ?)", rows)
        return True

    def mismatch(self, difference: str) -> StoreError:
        """Return the error for a store that was made for another function."""
        return StoreError(
            f"The store {self.path} was made for a different computation: {difference}. "
            "Give another path, or delete the file to start afresh."
        )

    def _damaged(self, symptom: str) -> StoreError:
        return StoreError(
            f"The store {self.path} is damaged: {symptom}. It has been left untouched. "
            "Restore a copy, give another path, or delete the file to start afresh."
        )

    @contextlib.contextmanager
    def _transaction(self, mode: str = "DEFERRED") -> Iterator[sqlite3.Connection]:
        """Connect for one transaction, and turn any failure of the file into a `StoreError`."""
        try:
            self._check_header()
            self.path.parent.mkdir(parents=True, exist_ok=True)
            db = sqlite3.connect(self.path, timeout=_LOCK_TIMEOUT_SECONDS, isolation_level=None)
            with contextlib.closing(db):
                db.execute(f"BEGIN {mode}")
                yield db
                db.execute("COMMIT")
        except (OSError, sqlite3.Error, UnicodeDecodeError) as error:
            code = getattr(error, "sqlite_errorcode", None)
            primary_code = None if code is None else code & _PRIMARY_CODE_MASK
            if not isinstance(error, OSError) and primary_code in _DAMAGE_CODES:
                raise self._damaged(str(error)) from error
            raise StoreError(
                f"The store {self.path} cannot be used: {error}. It must be a file that you can "
                "write, on a disk with room and with working file locks, that no other program "
                "keeps locked."
            ) from error

    def _check_header(self) -> None:
        """Refuse a file that is not ours before SQLite opens it in earnest, and may write to it.

        The header is read through SQLite too. To close any other handle on the file would drop the
        POSIX locks of every connection in this process, and let a second run write at once.
        """
        if not self.path.exists() or not self.path.stat().st_size:
            return
        # The journal is looked for first, since another run may finish the file at any moment.
        has_journal = Path(f"{self.path}-journal").exists()
        try:
            db = sqlite3.connect(f"{self.path.as_uri()}?mode=ro&immutable=1", uri=True)
            with contextlib.closing(db):
                # A commit that is under way, or was cut short, leaves fewer pages than recorded.
                db.execute("PRAGMA writable_schema = ON")
                application_id = _pragma(db, "application_id")
                version = _pragma(db, "user_version")
        except sqlite3.DatabaseError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_NOTADB:
                raise
            application_id = 0
            version = 0
        if application_id != int.from_bytes(_APPLICATION_ID):
            self._refuse_unless_unfinished(has_journal)
        elif version > VERSION:
            raise StoreError(
                f"The store {self.path} has format version {version}, newer than this jaxgb's "
                f"version {VERSION}. It has been left untouched. Upgrade jaxgb, or give another "
                "path."
            )
        elif version < 1:
            raise self._damaged("its header is not valid")

    def _refuse_unless_unfinished(self, has_journal: bool) -> None:
        """Refuse a file that lacks our header, unless it is a store whose creation was cut short.

        The first page is written last, so such a store may have a blank header.
        """
        size = self.path.stat().st_size
        # Only a journal can make a store of this file, so no other file is read beside SQLite.
        if has_journal:
            with self.path.open("rb") as file:
                header = file.read(_HEADER_BYTES)
            if not any(header) or header[_APPLICATION_ID_BYTES] == _APPLICATION_ID:
                return
        truncated = " or has been cut short," if size < _HEADER_BYTES else ""
        raise StoreError(
            f"{self.path} is not a jaxgb store,{truncated} or its header is damaged. It has been "
            "left untouched. Give another path."
        )

    def _create(self, db: sqlite3.Connection) -> None:
        db.execute(f"PRAGMA application_id = {int.from_bytes(_APPLICATION_ID)}")
        db.execute(f"PRAGMA user_version = {VERSION}")
        for statement in _SCHEMA:
            db.execute(statement)
        probes = {
            name: {"real": np.real(array).tolist(), "imag": np.imag(array).tolist()}
            for name, array in self._identity.probes.items()
        }
        text = json.dumps({"description": self._identity.description, "probes": probes})
        db.execute("INSERT INTO identity VALUES (?, ?)", (text, zlib.crc32(text.encode())))

    def _check_identity(self, db: sqlite3.Connection) -> None:
        """Check that the file was made for this computation, by the version of its own record."""
        stored = self._read_identity(db)
        description, probes = self._identity
        self.has_first_version = (
            IDENTITY_VERSION in description and IDENTITY_VERSION not in stored["description"]
        )
        if self.has_first_version and self._first_version:
            description, probes = self._first_version()
            description = description | self._layout
        self._compare_descriptions(stored["description"], description)
        self._compare_probes(stored["probes"], probes)

    def _read_identity(self, db: sqlite3.Connection) -> dict[str, Any]:
        rows = db.execute("SELECT CAST(json AS BLOB), checksum FROM identity").fetchall()
        if len(rows) == 1:
            text, checksum = rows[0]
            if zlib.crc32(text or b"") == checksum:
                return json.loads(text)
        raise self._damaged("the record of what it was made for fails its checksum")

    def _compare_descriptions(self, stored: dict[str, str], current: dict[str, str]) -> None:
        for key in {**current, **stored}:
            old = stored.get(key)
            new = current.get(key)
            if old != new:
                raise self.mismatch(f"its {key} is {old or 'not set'}, not {new or 'unset'}")

    def _compare_probes(self, stored: dict[str, Any], current: dict[str, np.ndarray]) -> None:
        for key in {**current, **stored}:
            if key not in current or key not in stored:
                raise self.mismatch(f"only one of the two has a {key}")
            for part, take_part in (("real", np.real), ("imag", np.imag)):
                old = stored[key][part]
                # Going through a list, as the stored probe did, gives empty arrays the same shape.
                new = take_part(current[key]).tolist()
                if not agree(np.array(old), np.array(new)):
                    raise self.mismatch(f"its {key} takes other values")

    def _checked_row(self, point: Any, value: Any, checksum: Any) -> tuple[bytes, bytes]:
        """Return the bytes of a row's point and value, after checking that they are intact."""
        is_intact = (
            isinstance(point, bytes)
            and isinstance(value, bytes)
            and len(point) == _POINT_DTYPE.itemsize * self._width
            and zlib.crc32(point + value) == checksum
        )
        if not is_intact:
            raise self._damaged("an evaluation fails its checksum")
        return point, value

    def _decode_rows(self, rows: list[Any]) -> tuple[np.ndarray, np.ndarray]:
        """Return the points and the values of some rows of the table, as arrays."""
        pairs = [self._checked_row(*row) for row in rows]
        points = np.frombuffer(b"".join(point for point, _ in pairs), _POINT_DTYPE)
        values = np.frombuffer(b"".join(value for _, value in pairs), self._value_dtype)
        return points.reshape(len(rows), self._width), values.reshape(len(rows), *self._value_shape)


def _keys_of(points: Float[np.ndarray, "count N"]) -> list[bytes]:
    return [point.tobytes() for point in points.astype(_POINT_DTYPE)]


def _pragma(db: sqlite3.Connection, name: str) -> Any:
    return db.execute(f"PRAGMA {name}").fetchone()[0]
