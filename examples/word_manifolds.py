"""Word manifolds in each layer of a language model: how well it keeps words apart, and how well the words that follow.

    pip install transformers
    python examples/word_manifolds.py [MODEL] [TEXT_FILE]

MODEL is a folder or a name on the Hugging Face hub. By default it is all-MiniLM-L6-v2, and the text is Python's own
reference manual.
"""

import re
import sys
from pathlib import Path
from pydoc_data.topics import topics

import torch
from matplotlib.figure import Figure
from transformers import AutoModel, AutoTokenizer

import torchmanifold as tm
from torchmanifold import plots

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
N_WORDS, N_OCCURRENCES = 30, 30


def sentences_of(text):
    found = re.findall(r"[A-Z][a-z]* [a-z][A-Za-z, ]{40,200}\.", " ".join(text.split()))
    return list(dict.fromkeys(found))


def word_identity(batch):
    """Each token is labelled with itself."""
    return batch, batch["input_ids"]


def next_token(batch):
    """Each token is labelled with the one after it."""
    following = batch["input_ids"].masked_fill(batch["attention_mask"] == 0, -100)[:, 1:]
    return batch, torch.nn.functional.pad(following, (0, 1), value=-100)


if __name__ == "__main__":
    source = sys.argv[1] if len(sys.argv) > 1 else MODEL
    text = Path(sys.argv[2]).read_text(encoding="utf-8") if len(sys.argv) > 2 else " ".join(topics.values())
    model, tokenizer = AutoModel.from_pretrained(source), AutoTokenizer.from_pretrained(source)
    sentences = sentences_of(text)
    batches = [
        tokenizer(sentences[start : start + 32], padding=True, return_tensors="pt")
        for start in range(0, len(sentences), 32)
    ]

    # `classes="frequent"` would also take punctuation and the tokens that start and end a sentence.
    counts = torch.cat([batch["input_ids"].flatten() for batch in batches]).bincount()
    by_count = counts.argsort(descending=True).tolist()
    words = [token for token in by_count if tokenizer.convert_ids_to_tokens(token).isalpha()][:N_WORDS]
    print(f"{len(sentences)} sentences. The words: {' '.join(tokenizer.convert_ids_to_tokens(words))}\n")

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    for ax, (name, unpack) in zip(
        figure.subplots(1, 2), {"the word itself": word_identity, "the next word": next_token}.items(), strict=True
    ):
        report = tm.probe(
            model,
            batches,
            layers=["embeddings", "encoder.layer.*"],
            analyses={"glue": {"shuffle_control": True}},
            pooling="steps",
            unpack=unpack,
            classes=words,
            samples_per_class=N_OCCURRENCES,
        )
        print(f"Tokens labelled by {name}\n{report.table('glue/capacity')}\n")
        plots.layers(report, "glue/capacity", ax=ax)
        ax.set_title(f"Tokens labelled by {name}")
    figure.savefig("word_manifolds.png", dpi=100)
