extends: bases/paper-direction
description: MNIST direction, D8, FILTRA
data.name: mnist
model.group: d8
augment.mirror: true
paper.cell: mnist-d8-reg
paper.figure: 5.4
