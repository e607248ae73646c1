"""What every result shares."""

from abc import ABC, abstractmethod

from ivframe.report.printout import Report


class Printed(ABC):
    """A result that prints as its `summary()`, and shows as HTML in a notebook."""

    @abstractmethod
    def summary(self) -> Report: ...

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
