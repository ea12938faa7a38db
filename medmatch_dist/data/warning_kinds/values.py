"""The warnings about a column's amounts, levels and ids."""

from medmatch_dist.warning import Section, WarningKind

AMOUNT_FORMS = {
    "money": "plain numbers in full, such as 48000",
    "dates": "a number, such as the year or the days since a start",
    "times": "a number, such as minutes",
    "coordinates": "decimal degrees, with a minus sign for south and west",
    "ordinals": "plain numbers, such as 4 for 4th",
    "measurements": "plain numbers without the unit, all in one unit and in full",
}
"""How to write each kind of amount in `data.checks.labels` as a number."""

_TOTALS = Section(
    "input",
    "Totals",
    "Tables from agencies often end with a row of totals. The id Total, Grand total or Subtotal "
    "is refused in any column of ids. Less certain cases draw a warning.",
)

TOTAL_BY_NAME = WarningKind(
    code="input-total-by-name",
    section=_TOTALS,
    title="A row that is named like a total",
    message="{place}: {name!r} looks like a total of other rows, and it is used as data. If it is "
    "a total, remove it. If not, rename it.",
    meaning='An id reads like "West Total" or "All programs", or a category has the level Total.',
    can_report="Not if the row is a total, because it counts the other rows again and is a large "
    "outlier.",
)

TOTAL_BY_SUM = WarningKind(
    code="input-total-by-sum",
    section=_TOTALS,
    title="A value that is the sum of other rows",
    message="{place}: the value equals the sum of other rows, so it looks like a total, and it is "
    "used as data. If it is a total, remove it.",
    meaning="The column's largest value is the sum of all other rows, or of those that share its "
    "market, its year or another id. The sum must have at least four parts, and be too exact to "
    "be chance. So a total of a few small counts is detected only by its name.",
    can_report="Not if the row is a total.",
    advice="If the equality is a coincidence, nothing needs to change.",
)

_THOUSANDS = Section("input", "Marks between thousands")

THOUSANDS_MARK = WarningKind(
    code="input-thousands-mark",
    section=_THOUSANDS,
    title="Whole numbers that are read as decimals",
    message="{place}: these numbers are read as decimals, while the others are whole. They seem "
    "to have a mark between the thousands, as when 1.003 or 1,003 stands for 1003, and are then a "
    "thousand times too small. If so, take the column again from its source, without that mark.",
    meaning="The column has whole numbers in the hundreds, and small numbers with up to three "
    "decimals that would continue them if they were a thousand times larger. A column in which "
    "every number has the mark cannot be told from true decimals, and draws no warning.",
    can_report="Not if they are thousands. Rank 1.003 chooses before rank 4.",
    advice="Do not delete the marks by hand, since a spreadsheet or pandas may already have "
    "turned 1.000 into 1. If every number in a text file has points between its thousands, you "
    'can set [`decimal = ","`](../how-to/files.md) instead.',
)

_LEVELS = Section(
    "input",
    "Amounts and levels",
    "A column of text is a category even without `C()`, and each of its distinct values is a "
    "*level*. Two cases are refused. One is a column of money in a form that [is not read as a "
    "number](../how-to/files.md#cells), such as `CA$80,000` or `$48k`. The other is a formula's "
    "category with levels that differ only in letter case.",
)

AMOUNTS_AS_LEVELS = WarningKind(
    code="input-amounts-as-levels",
    section=_LEVELS,
    title="Dates, times or measurements that are fitted as categories",
    message="{place}: it holds {amounts} such as {example!r}, which are fitted as {count:,} "
    "categories and not as an amount. Give {plain_form}{or_keep}.",
    parts={
        "plain_form": {key: words for key, words in AMOUNT_FORMS.items() if key != "money"},
        "or_keep": {True: ", or write {category} to keep the categories", False: ""},
    },
    meaning="A column of text has three or more levels, and over three quarters of them look like "
    "measurements, dates, times or coordinates such as `40.1N`. Ordinals, and numbers with an "
    "unknown unit, need more than 12 levels. Each level gets its own coefficient.",
    can_report="Only if you meant categories.",
    advice="Write `C(column)` only if you did.",
)

TWO_SPELLINGS = WarningKind(
    code="input-two-spellings",
    section=_LEVELS,
    title="One level with two spellings",
    message="{place}: values that differ only in punctuation, accents or case count as different: "
    "{spellings}. If they are the same, spell them alike.",
    meaning="Two levels or ids differ only in full stops, commas, apostrophes, accents, letter "
    "case or the marks between words. The warning names the rarer spelling first, and gives its "
    "rows.",
    can_report="Not if they are the same, because one category, market or cluster is then split "
    "in two.",
    advice="If the difference is real, nothing needs to change.",
)

_DIGITS = Section("input", "Ids that lost digits")

ROUNDED_IDS = WarningKind(
    code="input-rounded-ids",
    section=_DIGITS,
    title="Rounded ids",
    message="{place}: these ids seem to have lost digits, as {reason}. Different ids may then be "
    "read as one, which merges their markets or clusters. Take the column again from its source, "
    "and keep it as text (in Stata, as a string, a long or a double).",
    parts={
        "reason": {
            "float": "they are stored as floats, which are exact only up to 16,777,216",
            "former float": "they were once stored as floats, which are exact only up to "
            "16,777,216",
            "double": "they are stored as doubles, which keep only 15 digits",
            "scientific": "they are written in scientific notation, like 1.4E+09",
            "Excel": "they hold only zeros after 15 digits, as Excel leaves them",
        },
    },
    meaning="Some program has rounded a column of ids or levels. The five reasons are, in order: "
    "values above 16,777,216 in a Stata `float` or another 4-byte float; such values that were "
    "later saved in a wider type; values above 2⁵³ in a double; text like `1.4E+09`, apart from "
    "the round numbers that R writes in that way; and at least eight ids of 16 or more digits, "
    "all with only zeros after the fifteenth.",
    can_report="No, unless you can confirm that no two ids have become the same.",
    advice="The lost digits cannot be restored from this file.",
)
