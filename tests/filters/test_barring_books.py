import numpy as np
import pytest
from agreement import assert_mean
from simulations import started

from mcra_gym import Scenario
from mcra_gym.control import Setting
from mcra_gym.filters.barring import book_slot, clear_books, new_books, returning, scale_books

pytestmark = pytest.mark.slow


def books_of(**keywords):
    return new_books(Setting.of(Scenario(**keywords)), 1)[0]


def returns_of_one_slot(books, slots):
    """What comes back in each slot, if 100 devices were barred in slot 0."""
    found = []
    for slot in range(slots):
        found.append(returning(books, 0))
        book_slot(books, 200.0 * (slot == 0), 0.5)
    return np.array(found)


@pytest.mark.parametrize("wait", [1, 2, 20, 96, 97, 800, 5000])
def test_every_barred_device_comes_back_after_about_the_barring_time(wait):
    books = books_of(barring_slots=wait)
    found = returns_of_one_slot(books, 3 * wait + 5)
    assert found.sum() == pytest.approx(100)
    assert books["barred"] == pytest.approx(0, abs=1e-9)
    assert np.average(np.arange(len(found)), weights=found) == pytest.approx(
        wait + 0.5, abs=0.01 + 0.006 * wait
    )
    assert not found[: int(0.68 * wait)].any()
    assert not found[int(1.33 * wait) + 2 :].any()


def test_devices_that_expire_while_barred_are_not_expected_back():
    # The waits are 71 to 130 slots, and 29 of those 60 end within the lifetime.
    found = returns_of_one_slot(books_of(barring_slots=100, lifetime=100), 200)
    assert found.sum() == pytest.approx(100 * 29 / 60)


def test_the_books_foresee_what_they_later_tell_and_can_be_mended_and_cleared():
    books = books_of(barring_slots=800)
    for _ in range(90):
        book_slot(books, 10.0, 0.25)
    foreseen, told = [returning(books, ahead) for ahead in range(2000)], []
    again = books.copy()
    for _ in range(2000):
        told.append(returning(again, 0))
        book_slot(again, 0.0, 1.0)
    assert foreseen == pytest.approx(told)
    barred = books["barred"]
    scale_books(books, 0.5)
    assert (books["barred"], returning(books, 700)) == pytest.approx((barred / 2, told[700] / 2))
    clear_books(books)
    assert books.tobytes() == books_of(barring_slots=800).tobytes()


@pytest.mark.parametrize("wait", [10, 200])
def test_the_books_agree_with_the_simulator(wait):
    system = {"channels": 64, "load": 2 / 64, "barring_slots": wait}
    simulator, books = started(100, **system), books_of(**system)
    for _ in range(500):
        book_slot(books, 2 + returning(books, 0), 0.3)
        simulator.step(0.3, 1)
    asleep = books["barred"] + books["unbooked"] - returning(books, 0)
    assert_mean(simulator.state.hidden["asleep"], asleep)
