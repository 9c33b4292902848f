extends: bases/fast-direction
description: Fashion-MNIST direction, C8, our recipe
data.name: fmnist
model.group: c8
paper.cell: fmnist-c8-reg
paper.figure: 2.6
