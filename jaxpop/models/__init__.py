"""Stock models. Each is a function that takes overrides of the parameters and the default start."""

from jaxpop.models.conflict import conflict_migration

__all__ = ["conflict_migration"]
