"""Scores in words, for the terminal and for the page."""

import unicodedata

from torch_bls.cli.scoring import Scores
from torch_bls.cli.terminal import printable, show
from torch_bls.model import BLS

_ROWS_BY_ROLE = {
    "test": "test rows",
    "validation": "validation rows",
    "training": "training rows",
    "all": "rows",
}
_CAUTION_BY_ROLE = {
    "training": "the model was trained on these rows, so it will do worse on new ones",
    "all": "these are all the data's rows; any that the model was trained on flatter the scores",
}
_MOST_CLASSES = 10  # up to so many are all shown
_WORST_CLASSES = 5
_LABEL_WIDTH = 32


def show_scores(scores: Scores, model: BLS) -> None:
    for name, text in headlines(scores, model).items():
        show(name, text)
    classes = scores.get("classes", [])
    if not classes:
        return
    heading = class_word(scores)
    if len(classes) > _MOST_CLASSES:
        heading += f" (worst {_WORST_CLASSES} of {len(classes):,})"
        classes = worst_first(classes)[:_WORST_CLASSES]
    show("", f"{'recall':>7}{'precision':>11}{'rows':>11}  {heading}")
    for entry in classes:
        # The label comes last, so that no width of letters can shift the figures.
        figures = f"{share(entry['recall']):>7}{share(entry['precision']):>11}{entry['rows']:>11,}"
        show("", f"{figures}  {shortened(entry['label'])}")


def headlines(scores: Scores, model: BLS) -> dict[str, str]:
    """Each line's text, by its name."""
    rows = f"on {scores['rows']:,} {_ROWS_BY_ROLE[scores['split']]}"
    if "rmse" in scores:
        unit = " seconds" if predicts_dates(model) else ""
        lines = {"rmse": f"{scores['rmse']:.5g}{unit} {rows}"}
        if "r2" in scores:
            lines["rmse"] += f", R2 {scores['r2']:.3f}"
        lines["baseline"] = f"{scores['baseline']:.5g}{unit}, by always giving their mean"
        lines["mae"] = f"{scores['mae']:.5g}{unit}, the mean absolute error"
    else:
        lines = {"accuracy": f"{scores['accuracy']:.2%} {rows}"}
        if "commonest" in scores:
            habit = f'answering "{shortened(scores["commonest"])}"'
        else:
            lines["accuracy"] += ", counting each label"
            habit = "giving each label's commoner answer"
        lines["baseline"] = f"{scores['baseline']:.2%}, by always {habit}"
        if "auc" in scores:
            lines["auc"] = f"{scores['auc']:.3f}, where guessing gets 0.5"
    if scores["split"] in _CAUTION_BY_ROLE:
        lines["note"] = _CAUTION_BY_ROLE[scores["split"]]
    return lines


def class_word(scores: Scores) -> str:
    return "class" if "commonest" in scores else "label"


def predicts_dates(model: BLS) -> bool:
    schema = model._predictor.form.schema
    return bool(schema and schema.target and schema.target.kind == "date")


def worst_first(classes: list[Scores]) -> list[Scores]:
    """By recall, and then the largest first. Those with no rows have no recall, and come last."""
    return sorted(classes, key=lambda c: (c["recall"] is None, c["recall"] or 0, -c["rows"]))


def share(value: float | None) -> str:
    return "-" if value is None else f"{value:.1%}"


def shortened(label: object, width: int = _LABEL_WIDTH) -> str:
    """A user's text on one line. It keeps both ends, since long names often begin alike."""
    text = printable(label)
    is_wide = any(unicodedata.east_asian_width(letter) in "WF" for letter in text[:width])
    most_letters = width // 2 if is_wide else width
    if len(text) <= most_letters:
        return text
    end = (most_letters - 3) // 2
    return f"{text[:end]}...{text[-end:]}"
