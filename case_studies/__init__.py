"""Case studies: one short script each, run by `mhe demo NAME`."""
