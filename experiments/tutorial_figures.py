"""The tutorial's pictures, from its simulated files: python experiments/tutorial_figures.py docs"""

import sys
import tempfile
from pathlib import Path

import example_files
from PIL import Image, ImageDraw

import premov

# The presets of each of the tutorial's runs, and the figures of its report that are shown.
RUNS = (
    ({"model": "ridge", "preprocess": "causal"}, ("data", "trajectories", "nulls")),
    ({"experiment": "device"}, ("continuous",)),
)


def save_small(source: Path, destination: Path) -> None:
    """With few colours, and labelled: premov cannot know that EDF files are simulated."""
    picture = Image.open(source).convert("RGB")
    corner = (picture.width - 6, picture.height - 4)
    ImageDraw.Draw(picture).text(corner, "simulated data", "gray", anchor="rd", font_size=17)
    picture.quantize(32, Image.Quantize.FASTOCTREE).save(destination, optimize=True)


def main(out: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        lab = Path(scratch, "lab")
        example_files.main(lab)
        dataset = premov.open_dataset(
            "files", root=lab, kinematics="{stem}_hand.csv", targets=list("xyz"), trials=["reach"]
        )
        for number, (presets, names) in enumerate(RUNS):
            settings = premov.configure(data="files", **presets).replace({"checkpoint_dir": None})
            run = premov.train(dataset, settings, Path(scratch, str(number)))
            for name in names:
                save_small(run.path / "figures" / f"lab_{name}.png", out / f"tutorial-{name}.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
