from unittest import mock

import pytest

from testkit.routes import threads
from torch_isvd._kernels import library


@pytest.fixture(params=[64, 32, 16], ids="{}-byte vectors".format, scope="class")
def instruction_set(request):
    """Each instruction set in turn, with three threads however small the work is.

    Outside a class, this scope lasts for one test, and Hypothesis accepts it.
    """
    path = library.load().path
    chosen = library.Library(path, most_bytes=request.param)
    try:
        if chosen.vector_bytes < request.param:
            pytest.skip("this processor has no such vectors")
        with (
            mock.patch.object(library, "load", return_value=chosen),
            threads(3),
        ):
            yield
    finally:
        library.Library(path)
