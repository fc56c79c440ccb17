"""What every class offers, for annotations and for classes of the user's own."""

from typing import Any, Self

import pandas as pd

__all__ = ["BaseClassificationAggregator"]


class BaseClassificationAggregator:
    """Turns rows of task, worker and label into a label for each task."""

    labels_: pd.Series
    """Each task's label."""

    def fit(self, data: Any) -> Self:
        """Fits the model, and sets `labels_`."""
        raise NotImplementedError(f"{type(self).__name__} must define fit")

    def fit_predict(self, data: Any, *more: Any, **named: Any) -> pd.Series:
        """Takes what `fit` does, and returns `labels_`."""
        return self.fit(data, *more, **named).labels_
