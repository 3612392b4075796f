import warnings

import pytest
import transformers

from torch_isvd import CompressionWarning

from .models import MODELS


@pytest.fixture(autouse=True)
def _random_weights_compress_badly():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the relative error is above", CompressionWarning)
        yield


@pytest.fixture
def text_folder(tmp_path):
    """A small model with its tokenizer."""
    MODELS["bert"]()[0].save_pretrained(tmp_path / "bert")
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *"abcde"]
    tokenizer = transformers.BertTokenizer(vocab={word: i for i, word in enumerate(words)})
    tokenizer.save_pretrained(tmp_path / "bert")
    return tmp_path / "bert"
