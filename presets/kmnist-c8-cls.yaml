extends: bases/paper-mnist
description: KMNIST classes, C8, FILTRA
data.name: kmnist
model.group: c8
paper.cell: kmnist-c8-cls
paper.figure: 97.1
