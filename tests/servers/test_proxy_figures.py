"""The proxy's hit ratios are true, by bytes too, and so are its predictions when objects expire."""

import random
import unittest
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from figures import Figures, measure
from mixed import Visit, visits


def large_objects(flags: list[str]) -> Figures:
    """Objects over 64 KiB are refused by another path than small ones, so there are both."""
    keys = [it.key for it in visits(3000, 10_000, 7)]
    sizes = {key: random.Random(key).choice([5000, 20_000, 100_000]) for key in keys}
    kinds = ["plain"] * 7 + ["chunked", "no-store"]
    return measure([Visit(it, sizes[it], kinds[it % 9]) for it in keys], 6_000_000, *flags)


class Truth(unittest.TestCase):
    def test_the_bytes_of_refused_objects_are_missed(self) -> None:
        cases = [[], ["--write-cost=2"]]
        with ProcessPoolExecutor(2, get_context("spawn")) as pool:
            for flags, figures in zip(cases, pool.map(large_objects, cases), strict=True):
                print(f"\n  {flags}: {figures}")
                for ratios in (figures.requests, figures.bytes):
                    self.assertAlmostEqual(ratios.achieved, ratios.true, delta=0.01, msg=flags)
                    self.assertAlmostEqual(ratios.predicted, ratios.true, delta=0.03, msg=flags)

    def test_room_that_would_hold_only_expired_objects_is_not_promised_hits(self) -> None:
        wanted = [Visit(it.key, 4000, "brief") for it in visits(3000, 8000, 8)]
        figures = measure(wanted, 1_000_000, rate=500)
        print(f"\n  {figures}")
        self.assertAlmostEqual(figures.what_if, figures.doubled, delta=0.02)
        self.assertAlmostEqual(figures.requests.predicted, figures.requests.true, delta=0.02)
