extends: bases/upright
description: MNIST classes, C8, trained upright and tested at every angle
data.name: mnist
