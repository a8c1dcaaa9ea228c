"""The two sides of a data set: the class that users hold, and the records that models read.

`Survey`, `CaptureHistories` and `Transects` check what users give them, and show little. Each
wraps a frozen dataclass of records, whose fields are open to the rest of the library.
"""

import functools
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar, runtime_checkable


@runtime_checkable
class Records(Protocol):
    """Checked field data. They never change, and share no memory with what the user passed."""

    @property
    def local(self) -> bool:
        """Whether these are one host's rows of a data set that several hosts share."""

    def as_local(self) -> Self:
        """The same rows, as one host's share."""

    def state(self) -> dict[str, Any]:
        """Everything needed to rebuild the records, for a saved file.

        Values are numeric arrays, pandas Index, Series and DataFrame objects, JSON scalars, or
        lists and string-keyed dicts of these. The keys are part of the file format.
        """

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """The inverse of `state`."""


R = TypeVar("R", bound=Records)


class Dataset(Generic[R]):
    """A public data class. A subclass names its records: `class Survey(Dataset, records=...)`."""

    _records: R
    _read_as: tuple[str, ...] = ()  # lines of the repr that say what each column was taken for
    _kinds: ClassVar[dict[type[Records], type["Dataset"]]] = {}

    def __init_subclass__(cls, records: type[R] | None = None) -> None:
        super().__init_subclass__()
        if records is not None:
            Dataset._kinds[records] = cls

    @classmethod
    def _of(cls, records: R, read_as: tuple[str, ...] = ()) -> Self:
        data = cls.__new__(cls)
        data._records, data._read_as = records, read_as
        return data


def records_of(data: Dataset[R]) -> R:
    return data._records


def records_class(kind: type[Dataset]) -> type[Records]:
    return next(records for records, public in Dataset._kinds.items() if public is kind)


@functools.singledispatch
def as_dataset(records: Records) -> Any:
    """Records in their public class, or in the form that is registered for them."""
    return Dataset._kinds[type(records)]._of(records)
