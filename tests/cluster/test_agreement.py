from agreement import differences


def test_1_2_and_5_ranks_give_one_answer(on_ranks, tmp_path):
    found = list(differences(tmp_path, (24, 16), on_ranks, (5, 2)))
    assert len(found) == 4
    for *run, added, pressures, estimates in found:
        assert added, run  # or else the tolerance would have tested nothing
        assert pressures < 1e-4, run
        assert estimates < 0.02, run
