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
IDENTITY_VERSION = "identity's version"
"""An entry of the description. Where it is missing, that version is 1."""
_APPLICATION = b"jxgb"
_SCHEMA = (
    "CREATE TABLE identity (json TEXT NOT NULL, checksum INTEGER NOT NULL)",
    "CREATE TABLE evaluations (point BLOB NOT NULL UNIQUE, value BLOB NOT NULL, "
    "checksum INTEGER NOT NULL)",
)
_PATIENCE_SECONDS = 120
_HEADER_BYTES = 100


class StoreError(ValueError):
    """The file cannot serve as this function's store. It has not been changed."""


class Identity(NamedTuple):
    """What a store was made for.

    Attributes:
        description: Settings by name, compared exactly.
        probes: Values of the user's functions at fixed points, compared to rounding. Unlike a
            hash of code, they survive upgrades and other hardware.
    """

    description: dict[str, str]
    probes: dict[str, np.ndarray]


def agree(old: np.ndarray, new: np.ndarray) -> bool:
    """Whether two arrays differ by no more than rounding, in the present precision."""
    if old.shape != new.shape:
        return False
    old, new = old.astype(complex), new.astype(complex)
    size = np.abs(old[np.isfinite(old)]).max(initial=0)
    relative, floor = (1e-10, 1e-13) if real_dtype() == np.float64 else (2e-5, 2e-6)
    return np.allclose(new, old, rtol=relative, atol=floor * size, equal_nan=True)


def numbered(path: StorePath, k: int) -> Path | None:
    """The store of the k-th function of a study: "runs.db" gives "runs.0.db", "runs.1.db", ..."""
    return None if path is None else Path(path).with_suffix(f".{k}{Path(path).suffix}")


class Store:
    """The values of one function, by the exact bytes of each float64 point.

    Opening checks the whole file, or creates it. No connection is held between calls.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        identity: Identity,
        width: int,
        output: np.ndarray,
        first_version: Callable[[], Identity] | None = None,
    ):
        """`width` is the length of a point, and `output` has the shape and type of a value.

        `first_version` gives the `identity` as it was recorded before it had a version.
        """
        self.path = Path(path).expanduser().absolute()
        self._width, self._shape = width, output.shape
        self._dtype = output.dtype.newbyteorder("<")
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
            size = _pragma(db, "page_count") * _pragma(db, "page_size")
            if size and self.path.stat().st_size != size:
                raise self._damaged("its length is not the one recorded")
            if _pragma(db, "integrity_check(1)") != "ok":
                raise self._damaged("SQLite's integrity check fails")
            if size:
                self._check_identity(db)
                for row in db.execute("SELECT point, value, checksum FROM evaluations"):
                    self._decode(*row)
                return
        self.save(np.empty((0, width)), np.empty((0, *self._shape)))

    def load(
        self, points: Float[np.ndarray, "count N"]
    ) -> tuple[Bool[np.ndarray, " count"], Inexact[np.ndarray, "found ..."]]:
        """Which of `points` are stored, and the values of those."""
        query = "SELECT point, value, checksum FROM evaluations WHERE point = ?"
        with self._transaction() as db:
            self._check_identity(db)
            rows = [db.execute(query, (p.tobytes(),)).fetchone() for p in points.astype("<f8")]
        found = np.array([row is not None for row in rows], bool)
        return found, self._arrays([row for row in rows if row])[1]

    def sample(
        self, count: int, *, oldest: bool = False
    ) -> tuple[Float[np.ndarray, "rows N"], np.ndarray]:
        """Up to `count` stored points and their values, the `oldest` or some as good as random."""
        order = "rowid" if oldest else "checksum"
        query = f"SELECT point, value, checksum FROM evaluations ORDER BY {order} LIMIT ?"
        with self._transaction() as db:
            self._check_identity(db)
            return self._arrays(db.execute(query, (count,)).fetchall())

    def save(
        self, points: Float[np.ndarray, "count N"], values: np.ndarray, *, if_empty: bool = False
    ) -> bool:
        """Add the values, all or none. With `if_empty`, decline if the store holds any."""
        keys = [point.tobytes() for point in points.astype("<f8")]
        data = [np.asarray(value, self._dtype).tobytes() for value in values]
        rows = [(k, v, zlib.crc32(k + v)) for k, v in zip(keys, data, strict=True)]
        with self._transaction("IMMEDIATE") as db:
            if not _pragma(db, "schema_version"):
                self._create(db)
            self._check_identity(db)
            if if_empty and db.execute("SELECT 1 FROM evaluations LIMIT 1").fetchone():
                return False
            db.executemany("INSERT OR IGNORE INTO evaluations VALUES (?, ?, ?)", rows)
        return True

    def mismatch(self, difference: str) -> StoreError:
        """The refusal of a store that belongs to another function."""
        return StoreError(
            f"The store {self.path} was made for a different computation: {difference}. "
            "Give another path, or delete the file to start afresh."
        )

    def _damaged(self, sign: str) -> StoreError:
        return StoreError(
            f"The store {self.path} is damaged: {sign}. It has been left untouched. "
            "Restore a copy, give another path, or delete the file to start afresh."
        )

    @contextlib.contextmanager
    def _transaction(self, mode: str = "DEFERRED") -> Iterator[sqlite3.Connection]:
        try:
            self._check_header()
            self.path.parent.mkdir(parents=True, exist_ok=True)
            db = sqlite3.connect(self.path, timeout=_PATIENCE_SECONDS, isolation_level=None)
            with contextlib.closing(db):
                db.execute(f"BEGIN {mode}")
                yield db
                db.execute("COMMIT")
        except (OSError, sqlite3.Error, UnicodeDecodeError) as error:
            content = (None, sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
            code = getattr(error, "sqlite_errorcode", None)
            if not isinstance(error, OSError) and (code and code & 0xFF) in content:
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
        # Looked for first, since another run may finish creating the file at any moment.
        unfinished = Path(f"{self.path}-journal").exists()
        try:
            db = sqlite3.connect(f"{self.path.as_uri()}?mode=ro&immutable=1", uri=True)
            with contextlib.closing(db):
                # A commit that is under way, or was cut short, leaves fewer pages than recorded.
                db.execute("PRAGMA writable_schema = ON")
                application, version = _pragma(db, "application_id"), _pragma(db, "user_version")
        except sqlite3.DatabaseError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_NOTADB:
                raise
            application = version = 0
        if application != int.from_bytes(_APPLICATION):
            self._refuse_unless_blank(unfinished)
        elif version > VERSION:
            raise StoreError(
                f"The store {self.path} has format version {version}, newer than this jaxgb's "
                f"version {VERSION}. It has been left untouched. Upgrade jaxgb, or give another "
                "path."
            )
        elif version < 1:
            raise self._damaged("its header is not valid")

    def _refuse_unless_blank(self, unfinished: bool) -> None:
        """The first page is written last, so a creation that was cut short may leave it blank."""
        size = self.path.stat().st_size
        # Only a journal can make a store of this file, so no other file is read beside SQLite.
        if unfinished:
            with self.path.open("rb") as file:
                header = file.read(_HEADER_BYTES)
            if not any(header) or header[68:72] == _APPLICATION:
                return
        cut = " or has been cut short," * (size < _HEADER_BYTES)
        raise StoreError(
            f"{self.path} is not a jaxgb store,{cut} or its header is damaged. It has been left "
            "untouched. Give another path."
        )

    def _create(self, db: sqlite3.Connection) -> None:
        db.execute(f"PRAGMA application_id = {int.from_bytes(_APPLICATION)}")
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
        rows = db.execute("SELECT CAST(json AS BLOB), checksum FROM identity").fetchall()
        if len(rows) != 1 or zlib.crc32(rows[0][0] or b"") != rows[0][1]:
            raise self._damaged("the record of what it was made for fails its checksum")
        stored = json.loads(rows[0][0])
        description, probes = self._identity
        self.has_first_version = IDENTITY_VERSION in description.keys() - stored["description"]
        if self.has_first_version and self._first_version:
            description, probes = self._first_version()
            description = description | self._layout
        for key in {**description, **stored["description"]}:
            old, new = stored["description"].get(key), description.get(key)
            if old != new:
                raise self.mismatch(f"its {key} is {old or 'not set'}, not {new or 'unset'}")
        for key in {**probes, **stored["probes"]}:
            if key not in probes or key not in stored["probes"]:
                raise self.mismatch(f"only one of the two has a {key}")
            for part, take in (("real", np.real), ("imag", np.imag)):
                old, new = stored["probes"][key][part], take(probes[key]).tolist()
                if not agree(np.array(old), np.array(new)):
                    raise self.mismatch(f"its {key} takes other values")

    def _decode(self, point: Any, value: Any, checksum: Any) -> tuple[bytes, bytes]:
        intact = isinstance(point, bytes) and isinstance(value, bytes)
        if not intact or len(point) != 8 * self._width or zlib.crc32(point + value) != checksum:
            raise self._damaged("an evaluation fails its checksum")
        return point, value

    def _arrays(self, rows: list[Any]) -> tuple[np.ndarray, np.ndarray]:
        pairs = [self._decode(*row) for row in rows]
        points = np.frombuffer(b"".join(pair[0] for pair in pairs), "<f8")
        values = np.frombuffer(b"".join(pair[1] for pair in pairs), self._dtype)
        return points.reshape(len(rows), self._width), values.reshape(len(rows), *self._shape)


def _pragma(db: sqlite3.Connection, name: str) -> Any:
    return db.execute(f"PRAGMA {name}").fetchone()[0]
