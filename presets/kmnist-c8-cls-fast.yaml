extends: bases/fast-kmnist
description: KMNIST classes, C8, our recipe
model.group: c8
paper.cell: kmnist-c8-cls
paper.figure: 97.1
