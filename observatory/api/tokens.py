"""Access tokens. Only their hashes are kept, in a file that a running observatory reads again when it changes."""

import hashlib
import re
import secrets
from pathlib import Path
from typing import Literal

from pydantic import TypeAdapter, ValidationError

from observatory.runtime.durable import replacing
from skymodel.errors import InputError
from skymodel.files.toml import Schema

Role = Literal["read", "operator"]


class Token(Schema):
    """One entry of the tokens file. `sha256` is the hash of its secret."""

    name: str
    role: Role
    created: str
    sha256: str


_TOKENS = TypeAdapter(list[Token])


def _hash(secret: str) -> str:
    """Return a plain hash. A secret has 256 random bits, so a slow one would add nothing."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


class Tokens:
    """The access tokens of the observatory whose data folder is `data_dir`."""

    def __init__(self, data_dir: Path) -> None:
        self._path = data_dir / "tokens.json"
        self._read: tuple[tuple[int, int], list[Token]] = ((0, 0), [])

    def all(self) -> list[Token]:
        """Return the tokens as the file now has them."""
        try:
            status = self._path.stat()
            if (version := (status.st_ino, status.st_mtime_ns)) != self._read[0]:
                self._read = version, _TOKENS.validate_json(self._path.read_bytes())
        except FileNotFoundError:
            return []
        except (OSError, ValidationError):
            raise InputError(f"{self._path}: cannot be read as tokens; remove it, and add them again") from None
        return self._read[1]

    def role_of(self, secret: str) -> Role | None:
        """Return what `secret` may do, or None if it is no token. While the file is damaged, none is."""
        try:
            return next(
                (token.role for token in self.all() if secrets.compare_digest(token.sha256, _hash(secret))), None
            )
        except (InputError, TypeError):
            return None

    def add(self, name: str, role: Role, created: str) -> str:
        """Make a token, and return its secret, which cannot be had again.

        Args:
            name: What to call it. No two have the same name.
            role: What it may do.
            created: The present time, as UTC.
        """
        if not re.fullmatch(r"[\w.@ -]{1,60}", name):
            raise InputError(f"{name!r} cannot name a token; use up to 60 letters, digits, spaces and . @ - _")
        if any(token.name == name for token in self.all()):
            raise InputError(f"there is a token named {name!r} already; revoke it, or choose another name")
        secret = f"rw_{secrets.token_urlsafe(32)}"
        self._write([*self.all(), Token(name=name, role=role, created=created, sha256=_hash(secret))])
        return secret

    def revoke(self, name: str) -> None:
        """Delete the token called `name`."""
        if (kept := [token for token in self.all() if token.name != name]) == self.all():
            raise InputError(f"there is no token named {name!r}; `ravenwatch token list` shows them")
        self._write(kept)

    def _write(self, tokens: list[Token]) -> None:
        try:
            with replacing(self._path, 0o600) as file:
                file.write(_TOKENS.dump_json(tokens, indent=1))
        except OSError as error:
            raise InputError(f"{self._path}: cannot be written ({error.strerror}); check the data folder") from None
