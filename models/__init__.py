"""Process models, their discretisation and their simulation."""

from mhe._base.submodules import on_demand

__getattr__ = on_demand(__name__)
