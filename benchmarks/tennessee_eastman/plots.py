"""The tutorial's pictures."""

from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from benchmarks.tennessee_eastman.plant import CYCLE_H, TAGS
from benchmarks.tennessee_eastman.runs import Run

OF_THE_TEST = ["temp_sp", "G_sp", "cost", "G"]
OF_CONTROL = ["true_cost", "G", "temp_sp", "press_sp", "yA_sp", "yAC_sp", "strip_level", "purge_valve"]
_COLOURS = ["#0b62a4", "#999999"]


def plot(runs: dict[str, Run], tags: list[str], file: Path, upset_at_h: float | None = None) -> None:
    """Two tags to a row, with the limits that come near. The first run is drawn on top."""
    figure = Figure(figsize=(10, 0.85 * len(tags) + 0.6), dpi=90, layout="constrained")
    panels = figure.subplots(len(tags) // 2, 2, sharex=True)
    for panel, tag in zip(panels.ravel(), tags, strict=True):
        for place, (name, run) in enumerate(runs.items()):
            trend = run.trend(tag)
            panel.plot(CYCLE_H * np.arange(len(trend)), trend, _COLOURS[place], lw=1, label=name, zorder=3 - place)
        spec = TAGS.tags[tag.removeprefix("true_")]
        low, high = panel.get_ylim()
        for limit in (spec.low, spec.high):
            if limit is not None and abs(limit - (low + high) / 2) < 0.75 * (high - low):
                panel.axhline(limit, color="#c0392b", lw=0.8, ls="--")
        if upset_at_h:
            panel.axvline(upset_at_h, color="black", lw=0.8, ls=":")
        panel.set_title(f"{tag.removeprefix('true_')}, {spec.unit}".replace("$", r"\$"), fontsize=10, loc="left")
    for panel in panels[-1]:
        panel.set_xlabel("hours")
    if len(runs) > 1:
        figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").quantize(32).save(file, optimize=True)
