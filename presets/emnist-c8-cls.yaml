extends: bases/paper-mnist
description: EMNIST classes, C8, FILTRA
data.name: emnist
model.group: c8
paper.cell: emnist-c8-cls
paper.figure: 77.1
