extends: bases/paper-direction
description: MNIST direction, C8, FILTRA
data.name: mnist
model.group: c8
paper.cell: mnist-c8-reg
paper.figure: 3.3
