"""Draw the gallery's pictures again, from each study's first figure: python docs/make_images.py [STUDY ...]"""

import sys
from importlib import import_module
from pathlib import Path

from mhe._base.threads import one_thread

IMAGES = Path(__file__).with_name("images")
GALLERY = "batch-reactor cstr distillation nmpc smb side-rectifier tennessee-eastman ldpe air-separation"

for name in sys.argv[1:] or GALLERY.split():
    with one_thread():
        study = import_module(f"mhe.case_studies.{name.replace('-', '_')}").run()
    (IMAGES / f"{name}.png").write_bytes(study.images[0])
