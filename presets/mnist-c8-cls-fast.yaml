extends: bases/fast
description: MNIST classes, C8, our recipe
data.name: mnist
model.group: c8
train.epochs: 4  # digits need fewer
paper.cell: mnist-c8-cls
paper.figure: 98.9
