"""Draw the README's figure: python docs/figure.py docs/validation.png"""

import sys

import matplotlib.pyplot as plt

import xsynth

obs = xsynth.example()
report = obs.synth.ilich(n_realizations=100, seed=42).synth.validate(obs)
figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
plots = report.plot.seasonal, report.plot.duration_curve, report.plot.storage_yield
for plot, ax in zip(plots, axes, strict=True):
    plot("01434000", ax=ax).set_title("")
figure.savefig(sys.argv[1], dpi=100)
