"""Train a small CNN on Fashion-MNIST with the callback, and draw the README's pictures.

python examples/fashion_training.py [OUT]
"""

import sys
from pathlib import Path

import fashion
import lightning as L

import torchmanifold as tm

out = Path(sys.argv[1] if sys.argv[1:] else "results/fashion")
L.seed_everything(0)
callback = tm.ManifoldCallback(["input", "block1", "block2", "hidden"], baseline=True, output_dir=out)
trainer = L.Trainer(max_epochs=8, callbacks=[callback], default_root_dir=out, enable_checkpointing=False)
trainer.fit(fashion.Classifier(), fashion.loader(train=True), fashion.loader(train=False))

print(callback.report.table("glue/capacity"))
tm.plots.layers(callback.report, "glue/capacity").savefig(out / "capacity.png", dpi=110)
tm.plots.drivers(callback.report, "epochs").savefig(out / "drivers.png", dpi=110)
