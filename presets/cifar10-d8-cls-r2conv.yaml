extends: cifar10-d8-cls
description: CIFAR-10 classes, D8, R2Conv
model.conv: r2conv
paper.figure: 92.7
