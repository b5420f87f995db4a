"""Draw overview.png, the README's picture, from simulated frames. Run it from the repository's folder."""

from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import numpy as np

import bayes_agglo as ba
from bayes_agglo.plots.style import BLUE, GREY, INK, SKY, VERMILION, log_ticks
from bayes_agglo.simulation.frames import Scene, write_frames

A, B, LAMBDA = 0.1, 0.75, 0.05
plt.rcParams.update({"font.size": 10, "axes.spines.top": False, "axes.spines.right": False})
figure, (frame, populations, curve) = plt.subplots(1, 3, figsize=(11, 3.5), layout="constrained")
figure.supxlabel("Simulated data.", x=0.005, ha="left", fontsize=8, color=GREY)

with TemporaryDirectory() as folder:
    scene = Scene(width=520, height=440, particles=18, defocused_share=0, deposit=False)
    bodies = write_frames(folder, scene, 1, seed=3).query("status == 'sharp'")
    frame.imshow(plt.imread(Path(folder, "simulated_1.png")), "gray")
for name, colour, kind, side in (("primary", SKY, "spheres == 1", 1), ("agglomerate", VERMILION, "spheres > 3", -1)):
    central = bodies.query(kind).assign(off=lambda rows: np.hypot(rows.x - 260, rows.y - 220)).nsmallest(1, "off")
    x, y, diameter = central[["x", "y", "diameter"]].iloc[0]
    frame.add_patch(plt.Circle((x, y), 0.9 * diameter, fill=False, color=colour, lw=2))
    frame.text(
        x,
        y + side * (0.9 * diameter + 24),
        name,
        ha="center",
        va="center",
        bbox={"fc": "white", "ec": colour, "pad": 2},
    )
frame.set_title("1. Each frame gives sizes and shapes", loc="left")
frame.set_axis_off()

truth = ba.simulation.published_truths()["DV1"]
for name, colour, population in (("primary particles", SKY, truth.pp), ("agglomerates", VERMILION, truth.agg)):
    populations.scatter(*population.sample(600), 6, colour, alpha=0.6, linewidths=0, label=name)
populations.set(xscale="log", xlabel="Diameter (µm)", ylabel="Aspect ratio")
populations.set_title("2. Two populations overlap", loc="left")
populations.legend(loc="lower left", markerscale=3, frameon=False, handletextpad=0)
log_ticks(populations.xaxis)

x = np.linspace(0, 1, 25)
fractions = ba.distributions.agglomerate_fraction(x, A, B, LAMBDA)
curve.plot(x, np.random.default_rng(1).binomial(400, fractions) / 400, "o", color=INK, markersize=2.5)
curve.plot(x, fractions, color=BLUE, linewidth=2)
curve.plot([0, 1], [A, B], "--", color=GREY, linewidth=1)
curve.plot([0, 1], [A, B], "o", color=BLUE, markersize=8)
curve.text(0.05, A - 0.04, "a: at the start")
curve.text(1.0, B + 0.06, "b: at the end", ha="right")
curve.text(0.02, 0.64, f"λ = {LAMBDA}:\nthe rise slows", color=BLUE)
curve.text(0.55, 0.37, "λ = 0.5: it is steady", color=GREY)
curve.set(xlabel="Time", ylabel="Agglomerate fraction", ylim=(0, 1), xticks=[])
curve.set_title("3. Their mix follows a curve", loc="left")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
