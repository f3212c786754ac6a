"""Write an estimator as stand-alone C. The folder c/ has what the engine's own sources lack for that."""

from mhe.exporting.files import Export, export

__all__ = ["Export", "export"]
