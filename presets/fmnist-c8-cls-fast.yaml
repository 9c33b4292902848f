extends: bases/fast
description: Fashion-MNIST classes, C8, our recipe
data.name: fmnist
model.group: c8
paper.cell: fmnist-c8-cls
paper.figure: 90.5
