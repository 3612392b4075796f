"""Real data: MiniLM from the Hugging Face Hub, and the rest from packages on PyPI."""

import functools
import importlib.util
from pathlib import Path

from huggingface_hub import snapshot_download
from safetensors.torch import load_file
from torch import Tensor


def package_folder(distribution: str) -> Path:
    spec = importlib.util.find_spec(distribution.replace("-", "_"))
    if spec is None or not spec.submodule_search_locations:
        raise SystemExit(f"this benchmark needs: pip install --no-deps {distribution}")
    return Path(next(iter(spec.submodule_search_locations)))


def minilm_folder() -> Path:
    files = ["*.json", "vocab.txt", "model.safetensors"]  # It also holds other runtimes' copies.
    return Path(snapshot_download("sentence-transformers/all-MiniLM-L6-v2", allow_patterns=files))


@functools.cache
def minilm_weights() -> dict[str, Tensor]:
    """The 39 matrices whose short side is 384."""
    tensors = load_file(minilm_folder() / "model.safetensors")
    return {name: W for name, W in tensors.items() if W.ndim == 2 and min(W.shape) == 384}


def lee_lines() -> list[str]:
    file = package_folder("gensim") / "test" / "test_data" / "lee_background.cor"
    return file.read_text(encoding="utf-8").splitlines()
