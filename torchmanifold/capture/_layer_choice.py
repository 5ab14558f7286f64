"""Holds the layers that a run measures. They are found by name before it starts, and settled by its first batch."""

from contextlib import suppress

from torch import nn

from torchmanifold._errors import OptionError, WarnOnce, closest, describe
from torchmanifold.capture.check._layout import AmbiguousAxisError, ReorderedError
from torchmanifold.capture.layers._automatic import AutomaticChoice
from torchmanifold.capture.layers._names import INPUT, OUTPUT, Layer, descendants, find_layers
from torchmanifold.capture.layers._options import CaptureOptions
from torchmanifold.capture.points._open_batch import CapturedLayer


class LayerChoice:
    """The layers of one model to hook. Until it is settled, `layers` also holds candidates that may not run."""

    def __init__(self, model: nn.Module, options: CaptureOptions, warn: WarnOnce, earlier: list[str]) -> None:
        """A mistyped request raises here, before any batch.

        Without requests, a resumed run keeps the `earlier` layers if the model has them. Otherwise they are chosen.
        """
        self._model, self._warn = model, warn
        self._requested = find_layers(model, options.layers or [])
        with suppress(OptionError):
            self._requested = self._requested or find_layers(model, earlier)
        self._is_provisional, self._was_ever_settled = True, False
        """Whether the next pass is to choose again; and whether any pass has chosen, after which nothing raises."""
        self.begin_pass()
        possible = [] if options.layers else [INPUT, OUTPUT, *dict(descendants(model))]
        options.check_patterns([*possible, *(layer.name for layer in self.layers)])

    def begin_pass(self) -> None:
        """Open the choice again if a wanted layer did not run when it was made, as under LayerDrop."""
        if self._is_provisional:
            self.automatic = None if self._requested else AutomaticChoice(self._model)
            """What proposes the candidates, until the choice is settled."""
            self.layers = self.automatic.candidates if self.automatic else self._requested
            self.is_settled = False
            """Whether a batch has shown which layers run, and in what order."""

    def watch_too(self, layers: list[Layer]) -> None:
        """Hook these in the first batch too, without making them candidates of the default choice."""
        self.layers = list(dict.fromkeys([*self.layers, *layers]))

    def settle(self, captured: dict[str, CapturedLayer], strict: bool) -> None:
        """Keep the layers that ran on the first batch, in that order, or an automatic choice of them.

        With `strict`, a layer that cannot be read raises, unless its rows are out of order. Otherwise it will give NaN.
        """
        ran = [output for output in captured.values() if output.n_calls > (output.layer.call or 0)]
        layers, is_training = [output.layer for output in ran], self._model.training
        if self.automatic:
            self._is_provisional = is_training and self.automatic.misses_a_block(layers)
            ran = [output for output in ran if output.layer in self.automatic.candidates]
            self.layers, self.automatic = self._choose(self.automatic, ran), None
        else:
            self._is_provisional = len(layers) < len(self._requested)
            self.layers = self._with_those_to_come(captured, layers, may_raise=not self._was_ever_settled)
        self._was_ever_settled = True
        for layer in (layer for layer in self.layers if layer.name in captured):
            output = captured[layer.name]
            if strict and output.error and not isinstance(output.error, ReorderedError):
                raise OptionError(f"Cannot read the layer {layer.name!r}. {describe(output.error)}")
        self.is_settled = True

    def _choose(self, automatic: AutomaticChoice, ran: list[CapturedLayer]) -> list[Layer]:
        """Choose among the layers that can be trusted, and warn if most of the model cannot."""
        trusted = _trusted(ran)
        layers = automatic.choose([output.layer for output in trusted])
        modules = [output for output in ran if output.layer.module is not None]
        left_out = [output for output in modules if output not in trusted]
        example = f" {left_out[0].layer.name!r}: {_cause(left_out[0])}" if left_out else ""
        if not layers:
            raise OptionError(f"No layer of the model ran on the batch and gave one row per example.{example}")
        if 2 * len(left_out) >= len(modules):
            self._warn(f"Most of the model's layers did not run or could not be read, and are left out.{example}")

        failed_the_check = [
            output for output in left_out if not output.error or isinstance(output.error, ReorderedError)
        ]
        otherwise = automatic.choose([output.layer for output in ran if output in trusted + failed_the_check])
        self._warn_of_missed([output for output in failed_the_check if output.layer in otherwise])
        return layers

    def _warn_of_missed(self, missed: list[CapturedLayer]) -> None:
        """Name the layers that would have been chosen had they passed the check, in one warning for each cause."""
        for cause in dict.fromkeys(map(_cause, missed)):
            self._warn(f"Not chosen. {cause}", [output.layer.name for output in missed if _cause(output) == cause])

    def _with_those_to_come(self, captured: dict[str, CapturedLayer], ran: list[Layer], may_raise: bool) -> list[Layer]:
        """The layers that `ran`, and those that are to give NaN. Raises if a request can have no layer that runs."""
        # In training, a model may skip the items of a list at random.
        lists = [module for module in self._model.modules() if isinstance(module, nn.ModuleList) and module.training]
        items, seen = [set(item.modules()) for items in lists for item in items], {layer.module for layer in ran}
        skipped = {part for parts in items if seen.isdisjoint(parts) for part in parts}
        to_come = []
        for layer in (layer for layer in self.layers if layer not in ran):
            if layer.module in skipped and layer.name not in captured:
                to_come.append(layer)
            elif any(other.request == layer.request for other in ran):
                self._warn("Left out, because it did not run.", [layer.name])
            elif not may_raise:
                to_come.append(layer)
            elif layer.name in captured:
                n_calls = captured[layer.name].n_calls
                raise OptionError(
                    f"The layer {layer.name!r} never ran: its module has {n_calls} calls, counted from 0."
                )
            else:
                others = [name for name, module in descendants(self._model) if module is not layer.module]
                raise OptionError(
                    f"The layer {layer.name!r} never ran. It may be a container, on an unused branch, called through "
                    "`.forward`, fused into its parent, or inside a scripted model. An exported model needs "
                    f"`torch.export.unflatten`. Or choose another; the closest are {closest(layer.name, others)}, and "
                    "`torchmanifold.list_layers` shows those that run."
                )
        return [layer for layer in self.layers if layer in ran + to_come] if to_come else ran


def _trusted(ran: list[CapturedLayer]) -> list[CapturedLayer]:
    """The usable layers that no warning rules out. If that leaves no module, all the usable, with their marks."""
    usable = list(filter(_is_usable, ran))
    sound = [output for output in usable if not any(note.rules_layer_out for note in output.warnings)]
    return sound if any(output.layer.module is not None for output in sound) else usable


def _is_usable(output: CapturedLayer) -> bool:
    """An input of token ids is not. A module that only needs an option is, so that the user gets to see its message."""
    if output.layer.module is None:
        return output.is_float and not output.error
    return not output.error or isinstance(output.error, AmbiguousAxisError)


def _cause(output: CapturedLayer) -> str:
    return (
        describe(output.error)
        if output.error
        else next(note.message for note in output.warnings if note.rules_layer_out)
    )
