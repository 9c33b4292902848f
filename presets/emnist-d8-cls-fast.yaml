extends: bases/fast
description: EMNIST classes, D8, our recipe (not measured)
data.name: emnist
model.group: d8
augment.mirror: true
paper.cell: emnist-d8-cls
paper.figure: 80.5
