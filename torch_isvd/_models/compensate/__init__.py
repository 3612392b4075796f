"""A LoRA adapter that makes up for a model's quantization or pruning."""

from .api import compensate
from .report import CompensationReport

__all__ = ["CompensationReport", "compensate"]
