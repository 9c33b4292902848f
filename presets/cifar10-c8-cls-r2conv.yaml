extends: cifar10-c8-cls
description: CIFAR-10 classes, C8, R2Conv
model.conv: r2conv
paper.figure: 93.6
