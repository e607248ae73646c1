"""What the user is told about how the files were read."""

from ivframe.journal import Journal


class Remarks:
    """The notes and warnings about how a source's files were read.

    Only the first on each topic is kept, since a thousand files would say the same.
    """

    def __init__(self) -> None:
        self._notes: dict[str, str] = {}
        self._warnings: dict[str, str] = {}
        self._told: set[str] = set()

    def note(self, topic: str, message: str) -> None:
        self._notes.setdefault(topic, message)

    def warn(self, topic: str, message: str) -> None:
        self._warnings.setdefault(topic, message)

    def forget(self) -> None:
        self._notes, self._warnings = {}, {}

    def tell(self, journal: Journal) -> None:
        """A warning is given once, so that each later scan of a fit's rows does not repeat it."""
        for message in list(self._notes.values()):
            journal.note(message)
        for message in list(self._warnings.values()):
            (journal.note if message in self._told else journal.warn)(message)
            self._told.add(message)
