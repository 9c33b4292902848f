extends: bases/fast-direction
description: KMNIST direction, C8, our recipe (not measured)
data.name: kmnist
model.group: c8
paper.cell: kmnist-c8-reg
paper.figure: 3.2
