"""Holds the layers that a run measures. They are found by name before it starts, and settled by its first batch."""

from contextlib import suppress

from torch import nn

from torchmanifold._errors import OptionError, WarnOnce, closest
from torchmanifold.capture.check._layout import AmbiguousAxisError, ReorderedError
from torchmanifold.capture.layers._automatic import AutomaticChoice
from torchmanifold.capture.layers._names import INPUT, OUTPUT, Layer, descendants, find_layers
from torchmanifold.capture.layers._options import OutputOptions
from torchmanifold.capture.points._open_batch import CapturedLayer


class LayerChoice:
    """The layers of one model to hook. Until it is settled, `layers` also holds candidates that may not run."""

    def __init__(
        self, model: nn.Module, requests: list[str] | None, options: OutputOptions, warn: WarnOnce, earlier: list[str]
    ) -> None:
        """A mistyped request raises here, before any batch.

        Without `requests`, a resumed run keeps the `earlier` layers if the model has them. Otherwise they are chosen.
        """
        self._model, self._warn = model, warn
        self.layers = find_layers(model, requests or [])
        with suppress(OptionError):
            self.layers = self.layers or find_layers(model, earlier)
        self.automatic = None if self.layers else AutomaticChoice(model)
        """What proposes the candidates, until the choice is settled."""
        self.layers = self.automatic.candidates if self.automatic else self.layers
        self.is_settled = False
        """Whether a batch has shown which layers run, and in what order."""
        possible = [] if requests else [INPUT, OUTPUT, *dict(descendants(model))]
        options.check_patterns([*possible, *(layer.name for layer in self.layers)])

    def settle(self, captured: dict[str, CapturedLayer], strict: bool) -> None:
        """Keep the layers that ran on the first batch, in that order, or an automatic choice of them.

        With `strict`, a layer that cannot be read raises, unless its rows are out of order. Otherwise it will give NaN.
        """
        ran = [one for one in captured.values() if one.n_calls > (one.layer.call or 0)]
        if self.automatic:
            self.layers, self.automatic = self._choose(self.automatic, ran), None
        else:
            self._require_each_request(captured, [one.layer for one in ran])
            self.layers = [one.layer for one in ran]
        for layer in self.layers:
            one = captured[layer.name]
            if strict and one.problem and not isinstance(one.error, ReorderedError):
                raise OptionError(f"Cannot read the layer {layer.name!r}. {one.problem}")
        self.is_settled = True

    def _choose(self, automatic: AutomaticChoice, ran: list[CapturedLayer]) -> list[Layer]:
        """Choose among the layers that can be trusted, and warn if most of the model cannot."""
        trusted = _trusted(ran)
        layers = automatic.choose([one.layer for one in trusted])
        modules = [one for one in ran if one.layer.module is not None]
        left_out = [one for one in modules if one not in trusted]
        example = f" {left_out[0].layer.name!r}: {_cause(left_out[0])}" if left_out else ""
        if not layers:
            raise OptionError(f"No layer of the model ran on the batch and gave one row per example.{example}")
        if 2 * len(left_out) >= len(modules):
            self._warn(f"Most of the model's layers did not run or could not be read, and are left out.{example}")

        failed_the_check = [one for one in left_out if not one.error or isinstance(one.error, ReorderedError)]
        otherwise = automatic.choose([one.layer for one in ran if one in trusted + failed_the_check])
        self._warn_of_missed([one for one in failed_the_check if one.layer in otherwise])
        return layers

    def _warn_of_missed(self, missed: list[CapturedLayer]) -> None:
        """Name the layers that would have been chosen had they passed the check, in one warning for each cause."""
        for cause in dict.fromkeys(map(_cause, missed)):
            self._warn(f"Not chosen. {cause}", [one.layer.name for one in missed if _cause(one) == cause])

    def _require_each_request(self, captured: dict[str, CapturedLayer], ran: list[Layer]) -> None:
        """Raise if a request has no layer that ran. Warn if a glob or a type has some that did not."""
        for layer in self.layers:
            if layer in ran:
                continue
            if any(other.request == layer.request for other in ran):
                self._warn("Left out, because it did not run.", [layer.name])
            elif layer.name in captured:
                n_calls = captured[layer.name].n_calls
                raise OptionError(
                    f"The layer {layer.name!r} never ran: its module has {n_calls} calls, counted from 0."
                )
            else:
                others = [name for name, module in descendants(self._model) if module is not layer.module]
                raise OptionError(
                    f"The layer {layer.name!r} never ran. It may be a container, on an unused branch, scripted, "
                    "called through `.forward`, or fused into its parent. Choose another; the closest are "
                    f"{closest(layer.name, others)}, and `torchmanifold.list_layers` shows those that run."
                )


def _trusted(ran: list[CapturedLayer]) -> list[CapturedLayer]:
    """The usable layers without doubts. If every module has some, all the usable: marked values say more than none."""
    usable = list(filter(_is_usable, ran))
    sound = [one for one in usable if not one.doubts]
    return sound if any(one.layer.module is not None for one in sound) else usable


def _is_usable(one: CapturedLayer) -> bool:
    """An input of token ids is not. A module that only needs an option is, so that the user gets to see its message."""
    if one.layer.module is None:
        return one.is_float and not one.error
    return not one.error or isinstance(one.error, AmbiguousAxisError)


def _cause(one: CapturedLayer) -> str:
    return one.problem or one.doubts[0].message
