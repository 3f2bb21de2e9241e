import warnings

from mcra_gym.reports import speed


def test_measuring_an_older_id_gives_no_deprecation_warning():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        speed._single("MCRA-Train-v0", (0.5, 0.3))
        speed._vector("MCRA-Train-v0", (0.5, 0.3), lanes=2)
    assert [str(each.message) for each in caught if "out of date" in str(each.message)] == []
