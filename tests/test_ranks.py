import pytest

from tests.programs import ROOT, python


@pytest.mark.parametrize("ranks", [2, 3])
def test_parallel_tests_pass_on_several_ranks(ranks):
    arguments = ["-m", "pytest", "-m", "parallel", "-q", "-s", "-p", "no:cacheprovider"]
    done = python(*arguments, ranks=ranks, cwd=ROOT, timeout=280)
    assert done.out.count(" passed") == ranks
