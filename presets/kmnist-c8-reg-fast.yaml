extends: bases/fast-kmnist-direction
description: KMNIST direction, C8, our recipe
model.group: c8
paper.cell: kmnist-c8-reg
paper.figure: 3.2
