import pytest

from tests.programs import ROOT, python


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("ranks", [2, 3])
def test_parallel_tests_pass_on_several_ranks(ranks):
    arguments = ["-m", "pytest", "-m", "parallel", "-n", "0", "-q", "-s", "-p", "no:cacheprovider"]
    done = python(*arguments, ranks=ranks, cwd=ROOT, timeout=880)
    assert done.out.count(" passed") == ranks
