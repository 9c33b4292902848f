extends: bases/paper-direction
description: EMNIST direction, C8, FILTRA
data.name: emnist
model.group: c8
paper.cell: emnist-c8-reg
paper.figure: 29.8
