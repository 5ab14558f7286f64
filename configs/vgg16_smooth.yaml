# The smooth-manifold protocol of the paper in vgg16.yaml: each class is one image, seen through a 24 x 24 frame
# that moves by up to 4 pixels. The frame is scaled back to 32 x 32, the least that torchvision's VGG-16 takes.
#   torchmanifold probe --config configs/vgg16_smooth.yaml --weights vgg16.pt --data cifar100/train --out results/smooth
model: vgg16
model_args: {num_classes: 100}
image_size: 32
layers: [input, features.0, features.1, features.2, features.3, features.6, features.8, features.9, features.11,
         features.12, features.13, features.15, features.20, features.22, features.23, features.25, features.26,
         features.27, features.29, classifier.4]
analyses: [sparse]
max_classes: 40
samples_per_class: 50
translate: 4
