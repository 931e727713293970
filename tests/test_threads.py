"""Work that is shared among threads gives what it would one item at a time."""

import threading

import pytest

from mpfdist import threads


@pytest.fixture(autouse=True)
def three_cores(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 3)


def test_results_keep_their_order_though_a_later_item_ends_first():
    second_is_done = threading.Event()

    def work(item):
        if item == 0:
            assert second_is_done.wait(30)
        second_is_done.set()
        return -item

    assert list(threads.map_on_threads(work, range(9))) == [-item for item in range(9)]


def test_only_a_few_items_are_taken_ahead():
    items = iter(range(100))
    results = threads.map_on_threads(str, items)
    assert next(results) == "0"
    assert next(items) == 4
    results.close()


def test_the_first_items_error_is_raised():
    with pytest.raises(ValueError, match="'a'"):
        list(threads.map_on_threads(int, ["1", "a", "b", "c", "2"]))


@pytest.mark.parametrize(("items", "limit"), [(0, float("inf")), (1, float("inf")), (5, 4e9)])
def test_no_thread_is_started_for_one_item_or_under_a_limit_on_addresses(monkeypatch, items, limit):
    monkeypatch.setattr(threads, "address_space", lambda: limit)
    assert (
        list(threads.map_on_threads(lambda _: threading.get_ident(), range(items))) == [threading.get_ident()] * items
    )
