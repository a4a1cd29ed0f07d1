from scripts.studies.slow_sensors import BY_HAND, Figures, compare, designed, random_loop


def test_a_loop_with_a_late_reading_in_thirty_steps_beats_its_pi():
    design = designed(BY_HAND["repeated"])
    assert not [finding for finding in design.findings if finding.level == "warning"]
    assert compare(BY_HAND["repeated"], design).met and compare(BY_HAND["missing"], design).met


def test_each_target_can_be_missed():
    assert not any(figures.met for figures in (Figures(1.2, 1, 0), Figures(1, 3.1, 0), Figures(1, 1, 1)))


def test_a_plant_of_two_slow_lags_is_not_driven_much_harder_than_by_its_pi():
    assert compare(random_loop(8), designed(random_loop(8))).met
