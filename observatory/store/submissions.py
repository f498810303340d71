"""Idempotency keys: which task each was answered with. They are kept as long as the tasks are."""

import hashlib
from dataclasses import dataclass

from observatory.store.session import Session
from observatory.store.state import get_state, put_state


@dataclass(frozen=True)
class Submitted:
    """The task that a key was answered with, and whether the body `is_same` as it was then."""

    task_id: int
    is_same: bool


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:48]


def submitted_with(session: Session, key: str | None, content: str) -> Submitted | None:
    """Look up an idempotency key, and return None if it is new.

    Args:
        key: The request's `Idempotency-Key`, if it has one.
        content: The request's body in a canonical form.
    """
    earlier = get_state(session, f"key/{_digest(key)}") if key else {}
    return Submitted(earlier["task_id"], earlier["content"] == _digest(content)) if earlier else None


def note_submission(session: Session, key: str | None, content: str, task_id: int) -> None:
    """Record that `key`, with the body `content`, was answered with the task `task_id`.

    Call it in the task's own transaction, so that neither can be stored without the other.
    """
    if key:
        put_state(session, f"key/{_digest(key)}", {"task_id": task_id, "content": _digest(content)})
