extends: bases/fast-direction
description: MNIST direction, C8, our recipe
data.name: mnist
model.group: c8
paper.cell: mnist-c8-reg
paper.figure: 3.3
