extends: bases/fast-direction
description: MNIST direction, D8, our recipe
data.name: mnist
model.group: d8
augment.mirror: true
paper.cell: mnist-d8-reg
paper.figure: 5.4
