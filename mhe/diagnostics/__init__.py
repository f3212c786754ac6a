"""Is the tuning right, and can the readings tell what is asked of them? Neither question needs the true states."""

from mhe.diagnostics.innovations import Consistency, Whiteness, consistency, whiteness
from mhe.diagnostics.modes import Mode, Observability, observability

__all__ = ["Consistency", "Mode", "Observability", "Whiteness", "consistency", "observability", "whiteness"]
