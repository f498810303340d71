"""What the running observatory must still know after a restart, as one JSON document for each subject."""

from typing import Any

from sqlalchemy import delete, insert, select

from observatory.store.schema import state
from observatory.store.session import Session


def remember(session: Session, subject: str, document: dict[str, Any]) -> None:
    session.connection.execute(delete(state).where(state.c.subject == subject))
    session.connection.execute(insert(state), {"subject": subject, "document": document})


def recall(session: Session, subject: str) -> dict[str, Any]:
    return session.connection.scalar(select(state.c.document).where(state.c.subject == subject)) or {}
