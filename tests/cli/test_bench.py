from torchquad_sym.runs.benchmark import Timing, suggested


def test_bench_times_a_core_and_suggests_one_of_its_batches(run):
    result = run("bench -s tri -q 12 -w 1")
    _, *rows, advice = result.stdout.splitlines()
    assert result.returncode == 0 and sum("default" in row for row in rows) == 1
    assert advice.split()[4].rstrip(",") in [row.split()[1] for row in rows]


def test_the_narrowest_batch_that_is_nearly_the_fastest_is_suggested():
    rates = {256: 10, 1024: 50, 4096: 95, 16384: 100}
    assert suggested([Timing("cuda:0", *pair) for pair in rates.items()]).batch == 4096
