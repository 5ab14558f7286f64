# The ViT protocol of Chou et al., "Geometry Linked to Untangling Efficiency Reveals Structure and
# Computation in Neural Populations".
#   torchmanifold probe --config configs/vit.yaml --data imagenet/train --out results/vit
model: hf/google/vit-base-patch16-224
weights: [hub]
layers: ["*patch_embeddings", "type:ViTLayer", vit.layernorm]
analyses: [glue]
max_classes: 50
samples_per_class: 30
most_confident: 0.1
max_features: 2000
repeats: 5
