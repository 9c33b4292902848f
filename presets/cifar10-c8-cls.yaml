extends: bases/paper-cifar10
description: CIFAR-10 classes, C8, FILTRA
model.group: c8
paper.cell: cifar10-c8-cls
paper.figure: 93.4
