"""What the user is told about how the files were read."""

from ivframe.journal import Journal


class Remarks:
    """Only the first on each topic is kept, since a thousand files would say the same."""

    def __init__(self) -> None:
        self._notes: dict[str, str] = {}
        self._warnings: dict[str, str] = {}

    def note(self, topic: str, message: str) -> None:
        self._notes.setdefault(topic, message)

    def warn(self, topic: str, message: str) -> None:
        self._warnings.setdefault(topic, message)

    def tell(self, journal: Journal) -> None:
        for message in list(self._notes.values()):
            journal.note(message)
        for message in list(self._warnings.values()):
            journal.warn(message)
