"""Draws docs/time.png. Usage: python docs/time_picture.py"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

ROWS = {1.0: ("y = 4", "u = 10"), 2.2: ("y is NA", "u = 20"), 4.2: ("y = 7", "u = 30")}
ENDS = np.concatenate([[0, 0.5, 1], 1 + 0.4 * np.arange(1, 4), 2.2 + 0.5 * np.arange(1, 5)])
LANES = ["cases[t]", "y[t-1] is", "u[t] is", "Rows", "x[t] moves"]


def main() -> None:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    panel = figure.subplots()
    panel.plot(ENDS, np.full(len(ENDS), 4), "o-", color="C0")
    panel.text(0, 4.2, "x[0]", ha="center")
    begin, lag = 0.0, "y[0]"
    for day, (seen, covariate) in ROWS.items():
        ends, middle = ENDS[(begin - 1e-9 < ENDS) & (day + 1e-9 > ENDS)], (begin + day) / 2
        panel.axvline(day, color="0.85", zorder=0)
        panel.text(middle, 4.2, f"{len(ends) - 1} steps, dt = {ends[1] - ends[0]:.1f}", ha="center")
        panel.text(day, 3, f"{seen}, {covariate}", ha="center", va="center", bbox={"facecolor": "white"})
        for lane, words in ((2, covariate[4:]), (1, lag)):
            panel.plot([begin + 0.04, day - 0.04], [lane, lane], color="C1", linewidth=3)
            panel.text(middle, lane + 0.12, words, ha="center")
        panel.plot([*ends, day], [*(0.17 * np.arange(len(ends)) - 0.3), -0.3], "o-", color="C2", markersize=3)
        panel.text(day + 0.04, -0.15, "reset", color="C2")
        begin, lag = day, "missing: an error, if it is read" if "NA" in seen else seen[4:]
    panel.text(3.2, 3, "no row here:\nno reset", ha="center", va="center", color="0.4")
    panel.set(xlabel="day", xlim=(-0.2, 4.7), ylim=(-0.6, 4.7), title="time day step 0.5 start 0")
    panel.set_yticks(range(len(LANES)), LANES)
    figure.savefig(Path(__file__).with_name("time.png"), dpi=100)


if __name__ == "__main__":
    main()
