extends: bases/fast-kmnist-direction
description: KMNIST direction, D8, our recipe
model.group: d8
augment.mirror: true
paper.cell: kmnist-d8-reg
paper.figure: 3.6
