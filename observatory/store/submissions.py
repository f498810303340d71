"""Idempotency keys: which task each was answered with. They are kept as long as the tasks are."""

import hashlib
from dataclasses import dataclass

from observatory.store.session import Session
from observatory.store.state import recall, remember


@dataclass(frozen=True)
class Submitted:
    task_id: int
    is_same: bool


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:48]


def submitted_with(session: Session, key: str | None, content: str) -> Submitted | None:
    earlier = recall(session, f"key/{_digest(key)}") if key else {}
    return Submitted(earlier["task_id"], earlier["content"] == _digest(content)) if earlier else None


def note_submission(session: Session, key: str | None, content: str, task_id: int) -> None:
    """In the task's own transaction, so that neither can be stored without the other."""
    if key:
        remember(session, f"key/{_digest(key)}", {"task_id": task_id, "content": _digest(content)})
