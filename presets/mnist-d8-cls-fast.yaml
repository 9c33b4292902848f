extends: bases/fast
description: MNIST classes, D8, our recipe
data.name: mnist
model.group: d8
augment.mirror: true
train.epochs: 4  # digits need fewer
paper.cell: mnist-d8-cls
paper.figure: 98.1
