"""Small architectures with random weights, each with a batch of six examples and those examples one by one."""

from functools import partial

import peft
import timm
import torch
import torchvision
import transformers
from torch import nn

LENGTHS, TARGET_LENGTHS = [14, 5, 9, 3, 12, 7], [4, 14, 6, 11, 8, 3]
TEXT = {"vocab_size": 60, "hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 48}
BART = {"vocab_size": 60, "d_model": 32, "encoder_layers": 2, "decoder_layers": 2}
BART |= {"encoder_attention_heads": 2, "decoder_attention_heads": 2, "encoder_ffn_dim": 48, "decoder_ffn_dim": 48}
T5 = {"vocab_size": 60, "d_model": 32, "d_kv": 8, "d_ff": 48, "num_layers": 2, "num_heads": 2}
AUDIO = {**TEXT, "conv_dim": (16, 24), "conv_stride": (5, 4), "conv_kernel": (10, 4), "feat_extract_norm": "layer"}
AUDIO |= {"do_stable_layer_norm": True, "num_conv_pos_embeddings": 8, "num_conv_pos_embedding_groups": 2}
IMAGE = {name: value for name, value in TEXT.items() if name != "vocab_size"} | {"image_size": 32, "patch_size": 8}


def images(size=32, key=None):
    pixels = torch.randn(6, 3, size, size)
    return ({key: pixels} if key else pixels), [({key: one[None]} if key else one[None]) for one in pixels]


def padded(rows, name, mask_name):
    mask = torch.arange(max(map(len, rows))) < torch.tensor([len(row) for row in rows])[:, None]
    return {name: nn.utils.rnn.pad_sequence(rows, batch_first=True), mask_name: mask.long()}


def tokens(lengths):
    return [torch.randint(4, 60, (length,)) for length in lengths]


def text():
    rows = tokens(LENGTHS)
    return padded(rows, "input_ids", "attention_mask"), [{"input_ids": row[None]} for row in rows]


def translations():
    """Both sides are padded to the same length, so only an experiment tells their masks apart."""
    sources, targets = tokens(LENGTHS), tokens(TARGET_LENGTHS)
    batch = padded(sources, "input_ids", "attention_mask")
    batch |= padded(targets, "decoder_input_ids", "decoder_attention_mask")
    return batch, [{"input_ids": a[None], "decoder_input_ids": b[None]} for a, b in zip(sources, targets, strict=True)]


def audio():
    rows = [torch.randn(61 * length + 90) for length in LENGTHS]
    return padded(rows, "input_values", "attention_mask"), [{"input_values": row[None]} for row in rows]


def speech():
    frames, words = torch.randn(6, 10, 40), torch.randint(4, 60, (6, 7))
    alone = [{"input_features": a[None], "decoder_input_ids": b[None]} for a, b in zip(frames, words, strict=True)]
    return {"input_features": frames, "decoder_input_ids": words}, alone


def hugging_face(name, **config):
    kind = getattr(transformers, name)
    return lambda: kind(kind.config_class(**config))


def from_torchvision(name, **options):
    return partial(torchvision.models.get_model, name, weights=None, **options)


def from_timm(name, **options):
    return partial(timm.create_model, name, **options)


def with_lora(build, **options):
    return lambda: peft.get_peft_model(build(), peft.LoraConfig(**options))


class UNetLevel(nn.Module):
    def __init__(self, n_in, n_out):
        super().__init__()
        self.first, self.second = nn.Conv2d(n_in, n_out, 3, padding=1), nn.Conv2d(n_out, n_out, 3, padding=1)

    def forward(self, maps):
        return self.second(self.first(maps).relu()).relu()


class UNet(nn.Module):
    def __init__(self):
        super().__init__()
        self.down = nn.ModuleList([UNetLevel(3, 8), UNetLevel(8, 16)])
        self.bottom, self.out = UNetLevel(16, 16), nn.Conv2d(8, 3, 1)
        self.up = nn.ModuleList([UNetLevel(32, 8), UNetLevel(16, 8)])

    def forward(self, maps):
        skips = []
        for level in self.down:
            skips.append(level(maps))
            maps = nn.functional.max_pool2d(skips[-1], 2)
        maps = self.bottom(maps)
        for level in self.up:
            maps = level(torch.cat([nn.functional.interpolate(maps, scale_factor=2), skips.pop()], dim=1))
        return self.out(maps)


pixel_values = partial(images, key="pixel_values")
SMALL_SEGFORMER = {"depths": [1] * 4, "hidden_sizes": [8, 16, 24, 32], "num_attention_heads": [1, 1, 2, 2]}
WHISPER = {**BART, "num_mel_bins": 10, "max_source_positions": 20, "pad_token_id": 0, "bos_token_id": 1}
WHISPER |= {"eos_token_id": 2, "decoder_start_token_id": 1}
ZOO = {
    "resnet18": (from_torchvision("resnet18"), images),
    "mobilenet_v3": (from_torchvision("mobilenet_v3_small"), images),
    "densenet": (partial(torchvision.models.DenseNet, 8, (2, 2, 2), 16), images),
    "efficientnet": (from_torchvision("efficientnet_b0"), images),
    "shufflenet": (from_torchvision("shufflenet_v2_x0_5"), images),
    "squeezenet": (from_torchvision("squeezenet1_1"), partial(images, 64)),
    "googlenet": (from_torchvision("googlenet", init_weights=False), images),
    "swin": (partial(torchvision.models.SwinTransformer, [4, 4], 16, [2, 2], [2, 2], [4, 4]), images),
    "vit": (partial(torchvision.models.VisionTransformer, 32, 8, 3, 2, 32, 48), images),
    "lraspp": (from_torchvision("lraspp_mobilenet_v3_large", weights_backbone=None), images),
    "deeplab": (from_torchvision("deeplabv3_mobilenet_v3_large", weights_backbone=None), images),
    "timm vit": (from_timm("vit_tiny_patch16_224", img_size=32, depth=3), images),
    "timm swin": (
        from_timm("swin_tiny_patch4_window7_224", img_size=64, depths=(2, 2, 2, 2), embed_dim=24),
        partial(images, 64),
    ),
    "timm convnext": (from_timm("convnext_atto"), images),
    "timm mixer": (from_timm("mixer_s16_224", img_size=32), images),
    "timm mobilevit": (from_timm("mobilevit_xxs"), partial(images, 64)),
    "timm poolformer": (from_timm("poolformer_s12"), images),
    "timm efficientnet": (from_timm("efficientnet_b0"), images),
    "timm maxvit": (from_timm("maxvit_pico_rw_256", img_size=64), partial(images, 64)),
    "inception": (from_torchvision("inception_v3", init_weights=False, aux_logits=False), partial(images, 107)),
    "unet": (UNet, images),
    "llama with lora": (with_lora(hugging_face("LlamaForCausalLM", **TEXT), task_type="CAUSAL_LM"), text),
    "bert with lora": (with_lora(hugging_face("BertForSequenceClassification", **TEXT), task_type="SEQ_CLS"), text),
    "bert": (hugging_face("BertForSequenceClassification", **TEXT), text),
    "roberta": (hugging_face("RobertaModel", **TEXT), text),
    "distilbert": (hugging_face("DistilBertModel", vocab_size=60, dim=32, n_layers=2, n_heads=2, hidden_dim=48), text),
    "albert": (hugging_face("AlbertModel", **TEXT, embedding_size=16), text),
    "deberta": (hugging_face("DebertaV2Model", **TEXT), text),
    "xlnet": (hugging_face("XLNetModel", vocab_size=60, d_model=32, n_layer=2, n_head=2, d_inner=48), text),
    "gpt2": (hugging_face("GPT2LMHeadModel", vocab_size=60, n_embd=32, n_layer=2, n_head=2), text),
    "llama": (hugging_face("LlamaForCausalLM", **TEXT), text),
    "opt": (hugging_face("OPTModel", **TEXT, ffn_dim=48, word_embed_proj_dim=32), text),
    "mixtral": (hugging_face("MixtralModel", **TEXT, num_key_value_heads=2, num_local_experts=4), text),
    "t5": (hugging_face("T5Model", **T5), translations),
    "bart": (hugging_face("BartForConditionalGeneration", **BART), translations),
    "wav2vec2": (hugging_face("Wav2Vec2Model", **AUDIO), audio),
    "hubert": (hugging_face("HubertForSequenceClassification", **AUDIO), audio),
    "whisper": (hugging_face("WhisperModel", **WHISPER), speech),
    "transformers vit": (hugging_face("ViTForImageClassification", **IMAGE), pixel_values),
    "segformer": (hugging_face("SegformerForSemanticSegmentation", **SMALL_SEGFORMER), partial(pixel_values, 64)),
}
# A run of consecutive default layers for each family on which the types of the modules would mislead.
LANDMARKS = {
    "densenet": ["features.denseblock1", "features.transition1", "features.denseblock2"],
    "timm mixer": ["blocks.6", "blocks.7", "norm", "head_drop", "head"],
    "timm convnext": ["stages.3.blocks.1", "head.norm", "head"],
    "timm efficientnet": ["blocks.0.0", "blocks.1.0"],
    "timm maxvit": ["stages.0.blocks.0", "stages.0.blocks.1", "stages.1.blocks.0"],
    "inception": ["Mixed_7b", "Mixed_7c", "avgpool", "fc"],
    "unet": ["down.0", "down.1", "bottom", "up.0", "up.1", "out"],
    "llama with lora": ["model.embed_tokens", "model.layers.0", "model.layers.1", "model.norm", "lm_head"],
    "bert with lora": ["bert.encoder.layer.0", "bert.encoder.layer.1", "bert.pooler", "classifier"],
    "bart": ["model.decoder.layers.0", "model.decoder.layers.1", "lm_head"],
}
QUICK = ["unet", "densenet", "bert with lora"]
QUICK += ["mobilenet_v3", "lraspp", "timm vit", "bert", "xlnet", "llama", "t5", "wav2vec2", "segformer"]
