extends: bases/fast-kmnist
description: KMNIST classes, D8, our recipe
model.group: d8
augment.mirror: true
paper.cell: kmnist-d8-cls
paper.figure: 97.0
