# The ResNet-50 protocol of Chou et al., "Geometry Linked to Untangling Efficiency Reveals Structure and
# Computation in Neural Populations". Its text counts 19 layers but names fewer; here every block is included.
#   torchmanifold probe --config configs/resnet50.yaml --data imagenet/train --out results/resnet50
model: timm/resnet50.a1_in1k
weights: [hub]
layers: [conv1, "*pool", "layer?.?"]  # these also fit torchvision's model, `--model resnet50`
analyses: [glue]
max_classes: 50
samples_per_class: 30
most_confident: 0.1
max_features: 2000
repeats: 5
