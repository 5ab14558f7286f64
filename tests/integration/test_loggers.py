import csv
import json
import re
import struct
import subprocess
import sys
from pathlib import Path

import pytest
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger, WandbLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout
from wandb.proto.wandb_internal_pb2 import Record

import torchmanifold as tm
from tests.support import ROOT, callback, fit

KEY = "glue/capacity/hidden"


def wandb_history(folder):
    """The rows of an offline run, whose file is a LevelDB log of protocol buffers."""
    data = next(Path(folder).glob("wandb/offline-run-*/*.wandb")).read_bytes()
    place, pending, rows = 7, b"", []
    while place + 7 <= len(data):
        if (room := -place % 32768) and room < 7:
            place += room
        _, length, kind = struct.unpack_from("<IHB", data, place)
        pending, place = pending + data[place + 7 : place + 7 + length], place + 7 + length
        if kind in (1, 4):  # a whole record, or the last part of one
            items, pending = Record.FromString(pending).history.item, b""
            rows.append({item.key or item.nested_key[0]: json.loads(item.value_json) for item in items})
    return rows


def test_three_loggers_at_once_get_the_values_and_the_pictures(monkeypatch):
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    for name in ("WANDB_CACHE_DIR", "WANDB_CONFIG_DIR", "WANDB_DATA_DIR"):
        monkeypatch.setenv(name, str(Path.cwd()))
    board, table, weights_and_biases = TensorBoardLogger("board"), CSVLogger("table"), WandbLogger(offline=True)
    one = callback(["first", "hidden"], baseline=True, plots="end", output_dir="out")
    fit(one, logger=[board, table, weights_and_biases], val_check_interval=3)
    weights_and_biases.experiment.finish()
    expected = pytest.approx([value for _, value in one.report.history("glue/capacity", "hidden")])
    pictures = {"plots/glue/capacity/layers", "plots/glue/capacity/heat_map", "plots/alignment/hidden"}

    events = EventAccumulator(board.log_dir).Reload()
    assert [event.value for event in events.Scalars(KEY)] == expected
    assert [event.step for event in events.Scalars(KEY)] == [0, 2, 5, 8, 11]
    assert pictures <= set(events.Tags()["images"])
    with Path(table.log_dir, "metrics.csv").open() as file:
        assert [float(row[KEY]) for row in csv.DictReader(file) if row[KEY]] == expected
    history = wandb_history(".")
    assert [row[KEY] for row in history if KEY in row] == expected
    assert pictures <= {key for row in history for key in row}
    assert {"charts/glue/capacity_table", "charts/glue/radius_table"} <= {key for row in history for key in row}
    (event,) = events.Tensors("custom_scalars__config__")
    (category,) = Layout.FromString(event.tensor_proto.string_val[0]).category
    (pattern,) = category.chart[0].multiline.tag
    assert [tag for tag in events.Tags()["scalars"] if re.match(pattern, tag)] == ["glue/capacity/first", KEY]
    assert tm.Report.load("out").rows() == one.report.rows()
    assert "<img" in Path("out/report.html").read_text(encoding="utf-8")


def test_lightning_cli_reads_the_shipped_config():
    program = (
        "from lightning.pytorch.cli import LightningCLI; from torchmanifold.cli._demo import Digits, DigitsCNN; "
        "LightningCLI(DigitsCNN, Digits)"
    )
    flags = ["--config", str(ROOT / "configs/lightning_cli.yaml"), "--trainer.max_epochs=1", "--trainer.devices=1"]
    done = subprocess.run([sys.executable, "-c", program, "fit", *flags], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    report = tm.Report.load("results/manifolds")
    assert report.measurements[0].sizes["largest_class"] == report.settings["samples_per_class"] == 40
    assert report.value("glue/capacity_shuffled", report.layers[1]) < report.value("glue/capacity", report.layers[1])
