extends: bases/fast-direction
description: MNIST direction, D8, our recipe
data.name: mnist
model.group: d8
augment.mirror: true
train.epochs: 17  # mirrored images take longer to learn
paper.cell: mnist-d8-reg
paper.figure: 5.4
