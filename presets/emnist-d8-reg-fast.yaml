extends: bases/fast-direction
description: EMNIST direction, D8, our recipe (not measured)
data.name: emnist
model.group: d8
augment.mirror: true
paper.cell: emnist-d8-reg
paper.figure: 24.9
