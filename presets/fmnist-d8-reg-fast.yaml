extends: bases/fast-direction
description: Fashion-MNIST direction, D8, our recipe
data.name: fmnist
model.group: d8
augment.mirror: true
train.epochs: 17  # mirrored images take longer to learn
paper.cell: fmnist-d8-reg
paper.figure: 2.8
