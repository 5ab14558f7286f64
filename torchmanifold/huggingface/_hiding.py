"""Hides our keys from the two parts of a Trainer that would take every metric for one of the model's own.

Our values stand among the evaluation's metrics, so that they can be logged and monitored. But the default objective of
`hyperparameter_search` sums all metrics, and the model card makes a column of each.
"""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from transformers import Trainer

from torchmanifold.huggingface._trainer import wrap_once

FindOurs: TypeAlias = Callable[[Iterable[str]], set[str]]
"""Picks the keys that a callback of ours logged."""


class _MetricsOnRequest(dict[str, Any]):
    """Metrics that list only the Trainer's own keys, and yet answer for ours when asked by name."""

    everything: dict[str, Any]

    def __missing__(self, key: str) -> Any:
        return self.everything[key]

    def __contains__(self, key: object) -> bool:
        return super().__contains__(key) or key in self.everything

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401


def hide_our_keys(trainer: Trainer, find_ours: FindOurs) -> None:
    """Wrap this Trainer's `create_model_card` and, during a search, its objective. Calling it again does nothing."""
    wrap_once(trainer, "create_model_card", _model_card, find_ours, trainer)
    if getattr(trainer, "compute_objective", None) is not None:
        wrap_once(trainer, "compute_objective", _objective, find_ours)


def _objective(compute: Callable[[Any], Any], find_ours: FindOurs, metrics: dict[str, Any]) -> Any:
    ours = find_ours(metrics)
    shown = _MetricsOnRequest({key: value for key, value in metrics.items() if key not in ours})
    shown.everything = getattr(metrics, "everything", metrics)
    return compute(shown)


def _model_card(create: Callable[..., Any], find_ours: FindOurs, trainer: Trainer, *args: Any, **kwargs: Any) -> Any:
    history = trainer.state.log_history
    ours = find_ours({key for entry in history for key in entry})
    trainer.state.log_history = [{key: value for key, value in one.items() if key not in ours} for one in history]
    try:
        return create(*args, **kwargs)
    finally:
        trainer.state.log_history = history
