extends: cifar10-c8-cls
description: CIFAR-10 classes, C8, plain convolution
model.conv: vanilla
paper.figure: 93.2
