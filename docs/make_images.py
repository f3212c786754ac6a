"""Draw the gallery's pictures again: python docs/make_images.py [STUDY ...]"""

import sys
from importlib import import_module
from pathlib import Path

from mhe._base.threads import one_thread

IMAGES = Path(__file__).with_name("images")
GALLERY = {"batch-reactor": 0, "cstr-upsets": -1, "attitude": -1}  # which of the study's figures

for name in sys.argv[1:] or GALLERY:
    with one_thread():
        study = import_module(f"mhe.case_studies.{name.replace('-', '_')}").run()
    (IMAGES / f"{name}.png").write_bytes(study.images[GALLERY.get(name, 0)])
