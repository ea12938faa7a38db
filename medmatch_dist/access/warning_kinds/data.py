"""The warnings about the tables, and about the steps that make them from records."""

from medmatch_dist.warning import Section, WarningKind

_KEEP_AS_TEXT = "Export the column from its source as text, and in pandas read it with dtype=str."

_TABLES = Section(
    "access",
    "Preparing the tables",
    "These warnings come before the search, so `medmatch check` lists them. Most come from [the "
    "steps that turn records into tables](../how-to/access-records.md), and "
    "`mm.access.tables_from_records` issues those as Python's `UserWarning`.",
)

NO_LOCATION = WarningKind(
    code="access-no-location",
    section=_TABLES,
    title="Many people have no location",
    message="{share:.0%} of the person-years in {table} have no location of the study, and are "
    "left out. If they live in it, a later step that adds people will count them as having no "
    "physician. Check the locations' ids.",
    meaning="The `people` step could not place over 5% of person-years, and dropped them with "
    "their claims.",
    can_report="Yes, if they live outside the study's area. If they live in it, the share without "
    "a physician is overstated.",
    advice="Write the ids alike in all tables, and look for lost leading zeros.",
)

CENSUS_LACKS_CELLS = WarningKind(
    code="access-census-lacks-cells",
    section=_TABLES,
    title="A census lacks some cells",
    message="{census} lists some cells in one census and not in another. Their counts are taken "
    "from the censuses that list them. If such a cell was empty, list it with a count of 0.",
    meaning="A cell is one location with one combination of traits. The `census` step treats an "
    "absent cell as unknown, and fills it from other years.",
    can_report="Yes, if those cells were suppressed or lost. If they were empty, people without a "
    "physician have been added who do not exist.",
)

CENSUS_LACKS_LOCATION = WarningKind(
    code="access-census-lacks-location",
    section=_TABLES,
    title="A census lacks a location",
    message="{census} lacks {locations} of {table}. Nobody there is on record either, so the "
    "tables leave out people who may have no access at all. Add each to the census, with a count "
    "of 0 if nobody lives there.",
    meaning="A location of the study has neither claims nor a count, so it has no patients in the "
    "model.",
    can_report="Yes, if nobody lives there. Otherwise access is overstated.",
    advice="If it is in the census already, write its id alike in both tables.",
)

CENSUS_OTHER_LOCATIONS = WarningKind(
    code="access-census-other-locations",
    section=_TABLES,
    title="A census has other locations",
    message="{census} counts people in {locations}, where nobody is on record and which {table} "
    "lacks. They are left out. If they live in the study's area, add their locations to that "
    "table. If not, remove them from the census.",
    meaning="The `census` step adds people only in locations that have claims or are in "
    "`locations`.",
    can_report="Yes, if those places are outside the study. If you made `locations` from the "
    "claims, it lacks the places with the least access.",
)

DIAGNOSIS_LOST_ZERO = WarningKind(
    code="access-diagnosis-lost-zero",
    section=_TABLES,
    title="Diagnoses may have lost a zero",
    message="{column}: the codes seem to have been stored as numbers, and in {count} rows a lost "
    "zero could decide a Charlson flag. For example 4104 is read as 410.4 but may be 041.04, and "
    "456 is read as 456.0 only if other codes have decimals. " + _KEEP_AS_TEXT,
    meaning="In the `charlson` step, some codes can be read in two ways, and only one of them is "
    "a comorbidity.",
    can_report="Yes, if those rows are few beside the number of people with a comorbidity.",
)

NOT_ICD9 = WarningKind(
    code="access-not-icd9",
    section=_TABLES,
    title="Diagnoses are not ICD-9 codes",
    message="{column}: {count} rows do not hold one ICD-9 code, so comorbidities may be missed. "
    "Convert any ICD-10 codes, and give each code a row of its own.",
    meaning="The `charlson` step met cells that it cannot read as one ICD-9 code, such as `I21.4`.",
    can_report="Not results by comorbidity, unless those rows are few. Some ill people count as "
    "healthy.",
)

FEE_CODE_LOST_ZEROS = WarningKind(
    code="access-fee-code-lost-zeros",
    section=_TABLES,
    title="Fee codes have lost their zeros",
    message="{column}: the codes are stored as numbers, which cannot hold the zeros of {codes} in "
    "the basket of {payment_model}. Every claim with the same number counts as in the basket. "
    + _KEEP_AS_TEXT,
    meaning='In the `revenue` step, the basket has a code such as `"007"`, and the claims have '
    "the number 7. They are taken to be the same.",
    can_report="Yes, unless the fee schedule has different codes that become the same number.",
)

FEE_CODE_NEAR_BASKET = WarningKind(
    code="access-fee-code-near-basket",
    section=_TABLES,
    title="Fee codes differ from the basket only in zeros",
    message="{column}: claims with {codes} are outside the basket of {payment_model}, although "
    "only zeros tell them from its codes. If they are the same codes, add them to the basket as "
    "they are written.",
    meaning="In the `revenue` step, the claims have a code as text, such as `7`, and the basket "
    "has `007`. They are taken to be different.",
    can_report="Not if they are the same, because revenue under that payment model is then wrong.",
)

UNREACHABLE_OFFICE = WarningKind(
    code="access-unreachable-office",
    section=_TABLES,
    title="An office cannot be reached",
    message="{place}: the distances have no row that leads there, so no patient can use this "
    "office. Correct the location, or add its routes to data.distances.",
    meaning="A further office of a physician is in a location that is no destination in "
    "`data.distances`, and no physician's main location.",
    can_report="Yes, if the office is outside the study's area. Otherwise some patients' "
    "distances are too long.",
)
