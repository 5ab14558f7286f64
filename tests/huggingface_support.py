"""A tiny BERT, texts for it, and a real `transformers.Trainer`."""

import torch
from torch import nn
from transformers import BertConfig, BertForSequenceClassification, Trainer, TrainingArguments

from tests.support import QUICK
from torchmanifold.huggingface import ManifoldTrainerCallback

LAYER = "bert.encoder.layer.1"
KEY = f"eval_glue/capacity/{LAYER}"


def texts(seed):
    generator = torch.Generator().manual_seed(seed)
    lengths = torch.randint(3, 12, (48,), generator=generator)
    return [
        {"input_ids": 1 + 9 * (row % 3) + torch.randint(14, (length,), generator=generator), "labels": row % 3}
        for row, length in enumerate(lengths)
    ]


def collate(rows):
    ids = nn.utils.rnn.pad_sequence([row["input_ids"] for row in rows], batch_first=True)
    return {
        "input_ids": ids,
        "attention_mask": (ids > 0).long(),
        "labels": torch.tensor([row["labels"] for row in rows]),
    }


def bert():
    torch.manual_seed(0)
    sizes = {"hidden_size": 64, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 32}
    return BertForSequenceClassification(BertConfig(vocab_size=40, num_labels=3, **sizes))


def trainer(*callbacks, model=None, evaluation=None, collator=collate, **options):
    defaults = {"output_dir": "run", "num_train_epochs": 2, "eval_strategy": "epoch", "save_strategy": "no"}
    defaults |= {"per_device_train_batch_size": 16, "per_device_eval_batch_size": 16, "learning_rate": 1e-3}
    arguments = TrainingArguments(**defaults | {"use_cpu": True, "report_to": [], "disable_tqdm": True} | options)
    data = {"train_dataset": texts(0), "eval_dataset": evaluation or texts(1), "data_collator": collator}
    return Trainer(model or bert(), arguments, callbacks=list(callbacks), **data)


def callback(**options):
    return ManifoldTrainerCallback([LAYER], QUICK, **{"plots": "never"} | options)
