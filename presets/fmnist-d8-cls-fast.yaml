extends: bases/fast
description: Fashion-MNIST classes, D8, our recipe
data.name: fmnist
model.group: d8
augment.mirror: true
paper.cell: fmnist-d8-cls
paper.figure: 90.8
