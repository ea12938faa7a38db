"""What is known about a table besides its cells."""

from dataclasses import dataclass, field

from medmatch_dist.data.files import Decimal


@dataclass(eq=False)
class Reading:
    """How a file was read: everything that is known about it besides its cells.

    A table shares this object with the tables that are derived from it.

    Attributes:
        remarks: Notes for the user on choices that were made in reading the file.
        header: The row of the column names, in a format where it had to be found.
        decimal: The decimal mark for ambiguous numbers like 1,234, if the job gives it or the
            file's other numbers show it.
        is_declared: Whether the job gave that mark.
        assumes_point: Whether, with no known mark, the point in 1.234 may be taken as decimal.
        value_labels: For each Stata column that has value labels, the label of each code.
        written_labels: The same labels exactly as the file has them.
        date_units: For each column in which Stata or SAS stores dates, the unit that it counts.
        spellings: For each column that has been read, the spelling by which it was asked for.
        missing_rows: For each column, the rows found to lack a value. It is None except while
            `MissingValues` is collecting such rows.
        not_missing: The values that the user has declared to be real, by `column_key`. Those under
            the empty key are real in every column.
        id_columns: The columns that have been read as ids.
        removal: How to advise leaving a row out, which in some models takes a second step.
        is_from_python: Whether the user passed the table as an object, and not as a file.
    """

    remarks: list[str] = field(default_factory=list)
    header: int | None = None
    decimal: Decimal | None = None
    is_declared: bool = False
    assumes_point: bool = True
    value_labels: dict[str, dict[str, str]] = field(default_factory=dict)
    written_labels: dict[str, dict[str, str]] = field(default_factory=dict)
    date_units: dict[str, str] = field(default_factory=dict)
    spellings: dict[str, str] = field(default_factory=dict)
    missing_rows: dict[str, set[int]] | None = None
    not_missing: dict[str, frozenset[str]] = field(default_factory=dict)
    id_columns: set[str] = field(default_factory=set)
    removal: str = "remove the row"
    is_from_python: bool = False

    def settle_decimal(
        self, declared: Decimal | None, shown: set[Decimal], delimiter: str = ""
    ) -> None:
        """Set the decimal mark to the job's `declared` one, or else to the only one `shown`.

        `shown` holds the marks that some cell of the file needs in order to be a number.
        """
        self.is_declared = declared is not None
        self.decimal = declared or (next(iter(shown)) if len(shown) == 1 else None)
        self.assumes_point = delimiter == "," or (delimiter != ";" and "," not in shown)
