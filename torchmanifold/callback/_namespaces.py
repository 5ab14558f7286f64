"""Lightning has two copies of every class: in `lightning.pytorch`, and in `pytorch_lightning`.

The second is never imported here, because importing it redirects the first one's messages.
"""

import sys

_OLD = "pytorch_lightning"


def serve_the_old_namespace(callback: type) -> None:
    """Make it a callback of `pytorch_lightning` too, if that is in use. Its Trainer and its CLI check for this."""
    old = getattr(sys.modules.get(_OLD), "Callback", None)
    if old is not None and not issubclass(callback, old):
        callback.__bases__ = (*callback.__bases__, old)
