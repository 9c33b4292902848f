extends: bases/paper-mnist
description: KMNIST classes, D8, FILTRA
data.name: kmnist
model.group: d8
augment.mirror: true
paper.cell: kmnist-d8-cls
paper.figure: 97.0
