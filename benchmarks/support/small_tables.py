"""Small noisy tables from scikit-learn, and two of its models to compare with on them."""

import numpy as np
from sklearn import datasets
from sklearn.linear_model import RidgeClassifierCV, RidgeCV
from sklearn.metrics import accuracy_score, r2_score
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, SVR

import torch_bls

GRID = [step * 10.0**power for power in range(-4, 3) for step in (1, 3)]
TABLES = {
    "Diabetes": lambda: datasets.load_diabetes(return_X_y=True),
    "Breast cancer": lambda: datasets.load_breast_cancer(return_X_y=True),
    "Noisy moons": lambda: datasets.make_moons(300, noise=0.3, random_state=0),
    "Noisy line": lambda: datasets.make_regression(200, 20, noise=80, random_state=0),
}


def table_scores(name: str, folds: int = 5, **settings) -> np.ndarray:
    """Cross-validated accuracy or R² of RidgeCV, an RBF SVM and a BLS."""
    x, y = TABLES[name]()
    if y.dtype.kind == "f":
        y, rivals, metric = (y - y.mean()) / y.std(), [RidgeCV(GRID), SVR()], r2_score
    else:
        rivals, metric = [RidgeClassifierCV(GRID), SVC()], accuracy_score
    scores = []
    for train, test in KFold(folds, shuffle=True, random_state=0).split(x):
        models = [make_pipeline(StandardScaler(), r).fit(x[train], y[train]) for r in rivals]
        models.append(torch_bls.fit((x[train], y[train]), seed=0, **settings))
        scores.append([metric(y[test], np.asarray(model.predict(x[test]))) for model in models])
    return np.mean(scores, axis=0)
