extends: bases/fast
description: KMNIST classes, C8, our recipe (not measured)
data.name: kmnist
model.group: c8
paper.cell: kmnist-c8-cls
paper.figure: 97.1
