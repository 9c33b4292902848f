extends: bases/paper-direction
description: Fashion-MNIST direction, C8, FILTRA
data.name: fmnist
model.group: c8
paper.cell: fmnist-c8-reg
paper.figure: 2.6
