extends: bases/paper-direction
description: KMNIST direction, D8, FILTRA
data.name: kmnist
model.group: d8
augment.mirror: true
paper.cell: kmnist-d8-reg
paper.figure: 3.6
