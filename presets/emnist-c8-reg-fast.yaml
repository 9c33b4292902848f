extends: bases/fast-direction
description: EMNIST direction, C8, our recipe (not measured)
data.name: emnist
model.group: c8
paper.cell: emnist-c8-reg
paper.figure: 29.8
