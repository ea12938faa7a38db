"""The warnings about formulas."""

from medmatch_dist.warning import Section, WarningKind

_ARITHMETIC = Section(
    "input",
    "Arithmetic in formulas",
    "Between terms, the operators `^`, `*`, `/` and `-` build a list of terms, as they do in R. "
    "Arithmetic goes inside `I()` or another function, where `^` and `**` are both powers.\n\n"
    "| You wrote | It fits | For the arithmetic, write | To keep it with no warning, write |\n"
    "| --- | --- | --- | --- |\n"
    "| `x + x^2` or `x*x` | `x` | `x + I(x^2)` | `x` |\n"
    "| `a/b` | `a` and `a:b` | `I(a / b)` | `a + a:b` |\n"
    "| `a - b`, with no term `b` before it | `a` | `I(a - b)` | `a` |\n\n"
    "`(a + b)^2`, `a*b - a:b`, `- 1` and `C(group)/x` are taken to be deliberate, and draw no "
    "warning. The shortage model's `spec.quantity` is one amount and not a list of terms, so "
    "there `fte - trainees` is refused. Each warning comes after its formula's key.",
)

POWER_NOT_COMPUTED = WarningKind(
    code="input-power-not-computed",
    section=_ARITHMETIC,
    title="A power or a square that is not computed",
    message="{form}",
    parts={
        "form": {
            "power": "{written} is not a power. It fits only {terms}. For the power, write "
            "{arithmetic}.",
            "product": "{written} counts a repeated factor once. It fits only {terms}. For the "
            "product, write {arithmetic}.",
        },
    },
    meaning="A power or a product of a column with itself stands outside `I()`, where it adds no "
    "term.",
    can_report="Only as the model without that power.",
)

RATIO_NOT_COMPUTED = WarningKind(
    code="input-ratio-not-computed",
    section=_ARITHMETIC,
    title="A ratio that is not computed",
    message="{written} is not a ratio. It fits the terms {terms}, where : multiplies. For the "
    "ratio, write {arithmetic}. Otherwise write out those terms.",
    meaning="A slash stands between two terms that are not categories. The model holds their "
    "product, and not their ratio.",
    can_report="Not if you meant a ratio.",
)

MINUS_NOT_COMPUTED = WarningKind(
    code="input-minus-not-computed",
    section=_ARITHMETIC,
    title="A difference that is not computed",
    message="the minus sign does not subtract. It removes a term, and there is no term {term} "
    "before it, so it changes nothing. {remedy}",
    parts={
        "remedy": {
            "subtract": "To subtract, write I({difference}).",
            "correct": "Correct the term, or leave it out.",
        },
    },
    meaning="The term after a minus sign is not in the formula, so it plays no part in the model. "
    "The second ending is given when a category is involved.",
    can_report="Not if you meant a difference.",
    advice="If you meant to remove a term, correct its name.",
)
