extends: bases/paper-direction
description: Fashion-MNIST direction, D8, FILTRA
data.name: fmnist
model.group: d8
augment.mirror: true
paper.cell: fmnist-d8-reg
paper.figure: 2.8
