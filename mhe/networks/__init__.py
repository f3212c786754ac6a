"""Networks of estimators, in one process or on a Dask cluster."""

from mhe.networks.consensus import ConsensusMHE
from mhe.networks.flowsheet import Unit
from mhe.networks.partitioned import PartitionedMHE

__all__ = ["ConsensusMHE", "PartitionedMHE", "Unit"]
