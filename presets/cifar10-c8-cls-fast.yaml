extends: bases/fast-cifar10
description: CIFAR-10 classes, C8, our recipe (not measured)
model.group: c8
paper.cell: cifar10-c8-cls
paper.figure: 93.4
