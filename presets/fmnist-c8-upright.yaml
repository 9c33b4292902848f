extends: bases/upright
description: Fashion-MNIST classes, C8, trained upright and tested at every angle
data.name: fmnist
