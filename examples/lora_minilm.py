"""What a LoRA fine-tuning changes in each layer of MiniLM, followed by the Hugging Face callback.

    pip install transformers accelerate peft
    python examples/lora_minilm.py

The task is to tell which module of Python's standard library a line of a docstring comes from.
"""

import importlib
import inspect
import random
import tempfile

import peft
import transformers

import torchmanifold as tm
from torchmanifold.huggingface import ManifoldTrainerCallback

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
MODULES = ["logging", "threading", "statistics", "smtplib", "tarfile", "doctest"]
N_TRAIN, N_VALIDATION = 80, 40


def lines_of(module):
    """The distinct lines of prose in the docstrings of a module's classes, functions and methods."""
    members = [one for one in vars(module).values() if getattr(one, "__module__", None) == module.__name__]
    members += [method for one in members if inspect.isclass(one) for method in vars(one).values()]
    texts = [one.__doc__ or "" for one in members if inspect.isclass(one) or inspect.isfunction(one)]
    return sorted({line.strip() for text in texts for line in text.splitlines() if len(line.split()) > 5})


def data_sets(tokenizer):
    train, validation = [], []
    for label, name in enumerate(MODULES):
        lines = random.Random(0).sample(lines_of(importlib.import_module(name)), N_TRAIN + N_VALIDATION)
        examples = [{**tokenizer(line, truncation=True, max_length=24), "label": label} for line in lines]
        train, validation = train + examples[:N_TRAIN], validation + examples[N_TRAIN:]
    return train, validation


def measured(model, tokenizer, epochs):
    """The report of the default layers, after each epoch of training, or once if there is none."""
    train, validation = data_sets(tokenizer)
    callback = ManifoldTrainerCallback(analyses=["glue"], pooling="mean", plots="never")
    with tempfile.TemporaryDirectory() as folder:
        arguments = transformers.TrainingArguments(
            folder,
            num_train_epochs=epochs,
            learning_rate=2e-3,
            per_device_train_batch_size=16,
            per_device_eval_batch_size=60,
            eval_strategy="epoch",
            save_strategy="no",
            report_to=[],
        )
        data = {"train_dataset": train, "eval_dataset": validation, "processing_class": tokenizer}
        trainer = transformers.Trainer(model, arguments, callbacks=[callback], **data)
        trainer.remove_callback(transformers.ProgressCallback)
        trainer.train() if epochs else trainer.evaluate()
    return callback.report


if __name__ == "__main__":
    transformers.set_seed(0)
    tokenizer = transformers.AutoTokenizer.from_pretrained(MODEL)
    model = transformers.AutoModelForSequenceClassification.from_pretrained(MODEL, num_labels=len(MODULES))
    base = measured(model, tokenizer, epochs=0)
    adapted = measured(peft.get_peft_model(model, peft.LoraConfig(task_type="SEQ_CLS", r=8)), tokenizer, epochs=3)

    # The adapter changes no layer's name, so the two reports compare as they are.
    print(tm.compare(base, adapted))
