"""What a network is asked to do. Each task is one folder here, and one line in `registry.py`.

A task's folder has files of one job each. `regress/` is the smallest, and the one to copy:

    __init__.py     its `TaskInfo`: name, primary metric and presets. Imports no torch
    labels.py       reading, checking and transforming its labels
    task.py         its head and loss, and the class that ties the files together
    metrics.py      its metrics, from a record for each image
    predicting.py   what `predict` returns and writes
    plots.py        its figures, if it has any

What the tasks build on:

    base.py, per_image.py, per_pixel.py     the abstract tasks
    labels.py                               the abstract labels
    predictors.py, outputs.py, tiles.py     the abstract predictors, their files, and tiled inference
    scoring.py, intervals.py                evaluation on held-out images
    shared/                                 what only some tasks have in common: angles and masks
"""
