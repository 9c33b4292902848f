extends: bases/fast
description: EMNIST classes, C8, our recipe (not measured)
data.name: emnist
model.group: c8
paper.cell: emnist-c8-cls
paper.figure: 77.1
