import threading

from adk_rt.base.caching import cached_property


def test_a_value_is_computed_once_and_no_object_waits_for_another():
    both, calls = threading.Barrier(2, timeout=30), []

    class Fit:
        @cached_property
        def value(self):
            calls.append(both.wait())
            return len(calls)

    fits = Fit(), Fit()
    other = threading.Thread(target=lambda: fits[0].value)
    other.start()
    first = fits[1].value
    other.join()

    assert (fits[1].value, sorted(calls)) == (first, [0, 1])
