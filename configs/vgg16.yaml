# The point-cloud protocol of "Efficient Neural Representation in the Cognitive Neuroscience Domain: Manifold
# Capacity in One-vs-Rest Recognition Limit": the 50 best classified images of each class. The paper's VGG-16
# was trained on CIFAR-100, so give such weights. Its layer k is torchvision's features.(k - 1).
#   torchmanifold probe --config configs/vgg16.yaml --weights vgg16.pt --data cifar100/train --out results/vgg16
model: vgg16
model_args: {num_classes: 100}
image_size: 32
layers: [input, features.1, features.3, features.6, features.8, features.13, features.15, features.20,
         features.22, features.27, features.29, classifier.4]
analyses: [sparse]
max_classes: 40
samples_per_class: 50
most_confident: 0.1  # of CIFAR-100's 500 training images a class
