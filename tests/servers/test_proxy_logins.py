"""Users who are logged in take nothing from those who are not."""

import time
from concurrent.futures import ThreadPoolExecutor

from rig import Rig, load_tests  # noqa: F401
from scene import FRESH, STALE
from scripted import Reply, Request

ALICE = "Cookie: session=alice"
PRIVATE = Reply(["Cache-Control: private", 'ETag: "hers"'], body=b"hers")


class Logins(Rig):
    def serve(self, public: Reply) -> None:
        self.public = public

        def answer(request: Request) -> Reply:
            return PRIVATE if "cookie" in request.headers else self.public

        self.start(answer)

    def test_a_private_answer_leaves_the_shared_copy_for_an_outage(self) -> None:
        self.serve(Reply([*STALE, "Cache-Control: stale-if-error=600"], body=b"old"))
        self.get()
        self.assertEqual(self.get("/", ALICE).body, b"hers")
        self.assertEqual(self.get("/", ALICE, 'If-None-Match: "hers"').status, 304)
        self.assertEqual(self.get("/", ALICE, method="HEAD").status, 200)
        self.public = Reply(status=503)
        self.assertEqual(self.get().body, b"old")

    def test_a_reload_by_one_user_leaves_a_fresh_copy(self) -> None:
        self.serve(Reply([FRESH], body=b"page"))
        self.get()
        self.assertEqual(self.get("/", ALICE, "Cache-Control: max-age=0").body, b"hers")
        self.assertEqual(self.mark(), "HIT")

    def test_strangers_still_share_one_fetch(self) -> None:
        self.serve(Reply([FRESH], body=b"page", before_start=lambda: time.sleep(0.5)))
        self.get("/", ALICE)
        with ThreadPoolExecutor(10) as pool:
            bodies = set(pool.map(lambda _: self.get().body, range(10)))
        self.assertEqual((bodies, len(self.asked)), ({b"page"}, 2))

    def test_a_limit_on_sharing_holds_though_it_is_addressed_to_one_hop(self) -> None:
        limits = {
            "/cache-control": ["Cache-Control: private", "Expires: Fri, 01 Jan 2100 00:00:00 GMT"],
            "/vary": [FRESH, "Vary: Cookie"],
            "/set-cookie": [FRESH, "Set-Cookie: a=b"],
        }
        self.start(lambda it: Reply([*limits[it.target], f"Connection: {it.target[1:]}"]))
        for path in limits:
            self.assertEqual([self.mark(path, ALICE), self.mark(path)], ["MISS"] * 2, path)
