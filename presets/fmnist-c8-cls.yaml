extends: bases/paper-mnist
description: Fashion-MNIST classes, C8, FILTRA
data.name: fmnist
model.group: c8
paper.cell: fmnist-c8-cls
paper.figure: 90.5
