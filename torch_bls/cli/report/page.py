"""What the page says, section by section. Each shows a bounded number of things."""

from typing import Any

import numpy as np
from sklearn import metrics
from torch.utils.data import Subset

from torch_bls.cli import summary
from torch_bls.cli.answers import Answers
from torch_bls.cli.readers.images import LabelledImages
from torch_bls.cli.report import markup, plots
from torch_bls.cli.report.importance import importance
from torch_bls.cli.report.pictures import picture_addresses, side_axes
from torch_bls.cli.report.rows import inputs_at, random_places, worst_places
from torch_bls.cli.scoring import Scores
from torch_bls.cli.summary import share, shortened
from torch_bls.errors import listed
from torch_bls.model import BLS
from torch_bls.nn.readout import ValueReadout

_MOST_TABLE_ROWS = 15
_MOST_CONFUSED_CLASSES = 15
_MOST_PLOTTED_OUTPUTS = 4
_MOST_POINTS = 1000
_MOST_BARS = 15
_MOST_MISTAKES = 12
_MOST_CAPTION_VALUES = 4
_TITLE_WIDTH = 80
_TICK_WIDTH = 24
_PROBABILITY_BINS = 10
_COVERAGES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
_NOT_CALIBRATED = "This model was saved in a format before 4, without it. Train it again."


def page(name: str, model: BLS, data: Any, answers: Answers, scores: Scores) -> str:
    with plots.drawing():
        sections = [_scores(model, answers, scores)]
        if answers.task == "regression":
            sections += _predicted_against_true(model, answers)
            sections.append(_interval_calibration(model, answers))
        else:
            sections.append(_confusion(answers))
            sections.append(_probability_calibration(answers))
        sections.append(_importance(model, data, answers))
    sides = side_axes(model._predictor.form)
    if sides is not None:
        sections.append(_mistakes(model, data, answers, sides))
    return markup.document(f"Results on {shortened(name, _TITLE_WIDTH)}", sections)


def _scores(model: BLS, answers: Answers, scores: Scores) -> str:
    explanation = f"The task is {answers.task}."
    schema = model._predictor.form.schema
    if schema and schema.target:
        explanation += f' The target is the column "{shortened(schema.target.name)}".'
    body = markup.facts(summary.headlines(scores, model))
    if "classes" in scores:
        word = summary.class_word(scores)
        explanation += (
            f" Recall is the share of a {word}'s rows that the model finds. Precision is the share"
            f" of its answers for that {word} that are right."
        )
        body += _class_table(scores["classes"], word)
    elif len(answers.labels) > 1:
        body += _output_table(answers)
    return markup.section("Scores", explanation, body)


def _class_table(classes: list[Scores], heading: str) -> str:
    if len(classes) > _MOST_TABLE_ROWS:
        heading += f" (worst {_MOST_TABLE_ROWS} of {len(classes):,})"
        classes = summary.worst_first(classes)[:_MOST_TABLE_ROWS]
    rows = []
    for entry in classes:
        shares = [share(entry["recall"]), share(entry["precision"])]
        rows.append([shortened(entry["label"], _TITLE_WIDTH), *shares, f"{entry['rows']:,}"])
    return markup.table([heading, "recall", "precision", "rows"], rows)


def _output_table(answers: Answers) -> str:
    heading = "output"
    if len(answers.labels) > _MOST_TABLE_ROWS:
        heading += f" (worst {_MOST_TABLE_ROWS} of {len(answers.labels):,})"
    rows = []
    for output in _worst_outputs(answers, _MOST_TABLE_ROWS):
        truth = answers.truth[:, output]
        predicted = answers.predicted[:, output]
        rmse = metrics.root_mean_squared_error(truth, predicted)
        mae = metrics.mean_absolute_error(truth, predicted)
        rows.append([str(output + 1), f"{rmse:.5g}", f"{truth.std():.5g}", f"{mae:.5g}"])
    return markup.table([heading, "rmse", "baseline", "mae"], rows)


def _worst_outputs(answers: Answers, most: int) -> np.ndarray:
    """Those whose error is largest beside their spread, in their own order."""
    errors = np.square(answers.predicted - answers.truth).mean(axis=0)
    variances = answers.truth.var(axis=0)
    unexplained = np.divide(errors, variances, out=np.zeros_like(errors), where=variances > 0)
    return np.sort(np.argsort(-unexplained, kind="stable")[:most])


def _confusion(answers: Answers) -> str:
    truth = answers.truth.ravel().astype(int)
    predicted = answers.predicted.ravel().astype(int)
    if answers.task == "multilabel":
        counts = metrics.confusion_matrix(truth, predicted, labels=[0, 1])
        plot = plots.confusion(counts, ["absent", "applies"])
        return markup.section("Confusion matrix", "Every label of every row counts once.", plot)

    explanation = "The rows of each true class, by the class that the model gave them."
    present = np.union1d(truth, predicted)
    shown = present
    if len(present) > _MOST_CONFUSED_CLASSES:
        is_wrong = truth != predicted
        involved = np.concatenate([truth[is_wrong], predicted[is_wrong]])
        mistakes = np.bincount(involved, minlength=len(answers.labels))[present]
        shown = np.sort(present[np.argsort(-mistakes, kind="stable")[:_MOST_CONFUSED_CLASSES]])
        explanation += f" Of {len(present):,} classes, these are in the most mistakes."
    names = [shortened(answers.labels[code], _TICK_WIDTH) for code in shown]

    # The classes that are not shown share the last row and column.
    place_by_code = np.full(len(answers.labels), len(shown))
    place_by_code[shown] = np.arange(len(shown))
    places = np.arange(len(shown) + 1)
    counts = metrics.confusion_matrix(place_by_code[truth], place_by_code[predicted], labels=places)
    if len(shown) < len(present):
        names.append("(all others)")
    plot = plots.confusion(counts[: len(names), : len(names)], names)
    return markup.section("Confusion matrix", explanation, plot)


def _predicted_against_true(model: BLS, answers: Answers) -> list[str]:
    places = random_places(len(answers.truth), _MOST_POINTS)
    explanation = "A right prediction lies on the dashed line."
    if len(places) < len(answers.truth):
        explanation += f" These are {len(places):,} rows, taken at random."
    if len(answers.labels) > _MOST_PLOTTED_OUTPUTS:
        explanation += f" Only the worst {_MOST_PLOTTED_OUTPUTS} outputs are plotted."
    sections = []
    for output in _worst_outputs(answers, _MOST_PLOTTED_OUTPUTS):
        heading = "Predicted against true values"
        if len(answers.labels) > 1:
            heading += f", output {output + 1}"
        truth = answers.truth[places, output]
        predicted = answers.predicted[places, output]
        plot = plots.predicted_against_true(truth, predicted, summary.predicts_dates(model))
        sections.append(markup.section(heading, explanation, plot))
    return sections


def _probability_calibration(answers: Answers) -> str:
    if answers.chances is None:
        return markup.section("Calibration", _NOT_CALIBRATED)
    if answers.task == "multilabel":
        chances = answers.chances.ravel()
        happened = answers.truth.ravel()
        names = ("probability of a label", "share that have it")
    elif answers.leaning is not None:
        chances = np.where(answers.predicted == 1, answers.chances, 1 - answers.chances)
        happened = answers.truth == 1
        label = shortened(answers.labels[1], _TICK_WIDTH)
        names = (f'probability of "{label}"', "share of rows in that class")
    else:
        chances = answers.chances
        happened = answers.predicted == answers.truth
        names = ("probability of the predicted class", "share that are right")

    # scikit-learn's calibration_curve does not say how many rows a point stands for.
    bins = np.minimum(chances * _PROBABILITY_BINS, _PROBABILITY_BINS - 1).astype(int)
    _, bins, counts = np.unique(bins, return_inverse=True, return_counts=True)
    claimed = np.bincount(bins, chances) / counts
    observed = np.bincount(bins, happened) / counts
    explanation = (
        "Probabilities that can be taken at their word lie on the dashed line. A small point "
        "stands for few rows, and can stray by chance."
    )
    plot = plots.calibration(claimed, observed, counts, names)
    return markup.section("Calibration", explanation, plot)


def _interval_calibration(model: BLS, answers: Answers) -> str:
    readout = model._predictor.readout
    assert isinstance(readout, ValueReadout)
    if readout.misses is None:
        return markup.section("Calibration", _NOT_CALIBRATED)
    misses = np.abs(answers.predicted - answers.truth)
    observed = [(misses <= readout.margin(level).cpu().numpy()).mean() for level in _COVERAGES]
    names = ("coverage asked for", "share of true values inside")
    plot = plots.calibration(np.array(_COVERAGES), np.array(observed), None, names)
    explanation = "On the dashed line, the intervals of predict --interval hold what they promise."
    return markup.section("Calibration", explanation, plot)


def _importance(model: BLS, data: Any, answers: Answers) -> str:
    found = importance(model, data, answers)
    heading = f"Which {found.kind} matter"
    explanation = (
        f"How much worse the score gets when one is shuffled among {found.rows:,} rows. Those "
        "that carry the same information can hide each other."
    )
    shown = [(name, loss) for name, loss in found.losses[:_MOST_BARS] if loss > 0]
    if not shown:
        return markup.section(heading, f"{explanation} Here none makes it worse.")
    if len(shown) < len(found.losses):
        explanation += " Those that are not shown matter less, or not at all."
    meaning = "rise of the rmse" if answers.task == "regression" else "points of accuracy lost"
    names, losses = zip(*shown, strict=True)
    return markup.section(heading, explanation, plots.bars(names, losses, meaning))


def _mistakes(model: BLS, data: Any, answers: Answers, sides: tuple[int, ...]) -> str:
    places = worst_places(answers, _MOST_MISTAKES).tolist()
    if not places:
        return markup.section("Worst mistakes", "The model got every image right.")
    addresses = picture_addresses(inputs_at(model, data, places), sides)
    pictures = []
    for place, address in zip(places, addresses, strict=True):
        true = _answer_text(answers, answers.truth[place])
        predicted = _answer_text(answers, answers.predicted[place])
        if answers.task == "classification" and answers.chances is not None:
            predicted += f" ({answers.chances[place]:.0%})"
        caption = [f"true: {true}", f"predicted: {predicted}", _origin(data, place)]
        pictures.append(markup.picture(address, caption))
    explanation = "The images whose answers are furthest from the true ones."
    if answers.task == "classification":
        explanation = "The wrong answers that the model was surest of. Check their labels too."
    return markup.section("Worst mistakes", explanation, "".join(pictures))


def _answer_text(answers: Answers, answer: Any) -> str:
    if answers.task == "classification":
        return shortened(answers.labels[answer])
    if answers.task == "multilabel":
        return listed(np.flatnonzero(answer) + 1, _MOST_CAPTION_VALUES) or "none"
    return listed((f"{value:.4g}" for value in answer), _MOST_CAPTION_VALUES)


def _origin(data: Any, place: int) -> str:
    """Where the user can find this image."""
    if isinstance(data, Subset):
        return _origin(data.dataset, data.indices[place])
    if isinstance(data, LabelledImages):
        return shortened(data.samples[place][0].name)
    return f"scored row {place + 1:,}"
