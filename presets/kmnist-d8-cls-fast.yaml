extends: bases/fast
description: KMNIST classes, D8, our recipe (not measured)
data.name: kmnist
model.group: d8
augment.mirror: true
paper.cell: kmnist-d8-cls
paper.figure: 97.0
