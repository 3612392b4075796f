import pytest

from .models import report_of


@pytest.fixture
def extract(tmp_path):
    """Saves two models as folders, extracts their difference into `out`, and gives the report."""

    def run(base, tuned, *flags, output="out"):
        base.save_pretrained(tmp_path / "base")
        tuned.save_pretrained(tmp_path / "tuned")
        folders = tmp_path / "base", tmp_path / "tuned"
        return report_of("extract-lora", *folders, "-o", tmp_path / output, *flags)

    return run
