"""What the running observatory must still know after a restart, as one JSON document for each subject."""

from typing import Any

from sqlalchemy import ColumnElement, delete, insert, select

from observatory.store.schema import state
from observatory.store.session import Session


def begins_with(column: ColumnElement[str], prefix: str) -> ColumnElement[bool]:
    """`prefix` ends in a slash, which a zero follows in ASCII. A range lets the index serve."""
    return (column >= prefix) & (column < f"{prefix[:-1]}0")


def forget(session: Session, subject: str) -> None:
    session.connection.execute(delete(state).where(state.c.subject == subject))


def remember(session: Session, subject: str, document: dict[str, Any]) -> None:
    forget(session, subject)
    session.connection.execute(insert(state), {"subject": subject, "document": document})


def recall(session: Session, subject: str) -> dict[str, Any]:
    return session.connection.scalar(select(state.c.document).where(state.c.subject == subject)) or {}


def recall_all(session: Session, prefix: str) -> dict[str, dict[str, Any]]:
    """By what follows `prefix`, which ends in a slash."""
    rows = session.connection.execute(select(state).where(begins_with(state.c.subject, prefix)))
    return {row.subject.removeprefix(prefix): row.document for row in rows}
