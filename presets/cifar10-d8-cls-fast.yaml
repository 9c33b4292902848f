extends: bases/fast-cifar10
description: CIFAR-10 classes, D8, our recipe (not measured)
model.group: d8
paper.cell: cifar10-d8-cls
paper.figure: 92.8
