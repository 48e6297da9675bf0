from support.command import liftrom, run_here


def test_a_name_stays_text_in_csv_and_on_the_terminal(small_study, store):
    run_here(small_study, "--store", store, "--set", r'name="=1+1\u001b[2J"')
    assert liftrom("summary", store, "--format", "csv").stdout.splitlines()[1].startswith(r"'=1+1\x1b[2J,")
