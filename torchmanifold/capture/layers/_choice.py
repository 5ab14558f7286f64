"""The layers that a run measures: found by name before it starts, and settled by its first batch."""

from torch import nn

from torchmanifold._errors import OptionError, WarnOnce, closest
from torchmanifold.capture._open_batch import CapturedLayer
from torchmanifold.capture.layers._automatic import AutomaticChoice
from torchmanifold.capture.layers._names import INPUT, Layer, descendants, find_layers
from torchmanifold.capture.points._options import OutputOptions


class LayerChoice:
    def __init__(self, model: nn.Module, requests: list[str] | None, reading: OutputOptions, warn: WarnOnce) -> None:
        """A mistyped name fails here, before any batch."""
        self._model, self._warn = model, warn
        self._automatic = AutomaticChoice(model) if requests is None else None
        self.layers = self._automatic.candidates if self._automatic else find_layers(model, requests or [])
        self.is_settled = False
        """Whether a batch has shown which layers run, and in what order."""
        names = [layer.name for layer in self.layers]
        reading.check_patterns([*names, INPUT] if self._automatic else names)

    @property
    def is_automatic(self) -> bool:
        return self._automatic is not None

    def settle(self, captured: dict[str, CapturedLayer], strict: bool) -> None:
        """Keep the layers that ran. With `strict`, one that cannot be read is an error and not a NaN."""
        ran = [one for one in captured.values() if one.n_calls > (one.layer.call or 0)]
        if self._automatic:
            self.layers = self._choose(self._automatic, ran)
        else:
            self._require_each_request(captured, [one.layer for one in ran])
            self.layers = [one.layer for one in ran]
        for layer in self.layers:
            one = captured[layer.name]
            if strict and one.problem and not one.is_reordered:
                raise OptionError(f"Cannot read the layer {layer.name!r}. {one.problem}")
        self.is_settled = True

    def _choose(self, automatic: AutomaticChoice, ran: list[CapturedLayer]) -> list[Layer]:
        modules = [one for one in ran if one.layer.module is not None]
        # Token ids are no features. A layer that only needs an option is kept, so that its message is seen.
        usable = [one for one in ran if one.is_float and not one.error and one.layer.module is None]
        usable += [one for one in modules if not one.error or one.needs_an_option]
        sound = {one.layer for one in usable if not one.doubts}
        # Where every layer is in doubt, marked values say more than none.
        if not any(layer.module is not None for layer in sound):
            sound = {one.layer for one in usable}
        layers = automatic.choose([one.layer for one in ran if one.layer in sound])

        left_out = [one for one in modules if one.layer not in sound]
        causes = [f" {one.layer.name!r}: {_cause(one)}" for one in left_out]
        if not layers:
            raise OptionError(
                f"No layer of the model ran on the batch and gave one row per example.{''.join(causes[:1])}"
            )
        if 2 * len(left_out) >= len(modules):
            self._warn(
                f"Most of the model's layers did not run or could not be read, and are left out.{''.join(causes[:1])}"
            )
        suspects = [one for one in left_out if one.is_reordered or not one.error]
        otherwise = automatic.choose([one.layer for one in ran if one.layer in sound or one in suspects])
        missed = [one for one in suspects if one.layer in otherwise]
        for cause in dict.fromkeys(map(_cause, missed)):
            self._warn(f"Not chosen. {cause}", [one.layer.name for one in missed if _cause(one) == cause])
        return layers

    def _require_each_request(self, captured: dict[str, CapturedLayer], ran: list[Layer]) -> None:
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


def _cause(one: CapturedLayer) -> str:
    return one.problem or one.doubts[0].message
