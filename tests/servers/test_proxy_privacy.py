"""No user gets another's page from the proxy, or from its store."""

import random
import shutil
import stat
from pathlib import Path

from example import PROXY
from processes import ROOT, wait_until
from rig import Rig, load_tests  # noqa: F401
from scene import FRESH, HANG_UP, TAG, date
from scripted import Reply, Request

CC = "Cache-Control: "
OLD = f"Last-Modified: {date(-1e6)}"
ALICE, BOB = "Cookie: user=alice", "Cookie: user=bob"

# Each of these leaves a response with no lifetime, or is malformed and names a ban.
NO_LIFETIME = [
    [],
    [CC + "public"],
    [CC + "max-age=0"],
    [CC + "s-maxage=0, max-age=600"],
    [CC + "max-age=600, max-age=0"],
    [CC + "max-age=0", FRESH],
    [CC + "max-age=-1"],
    [CC + "max-age=soon"],
    [CC + "max-age = 600"],
    [CC + "no-cache"],
    [CC + "max-age=600, no-cache"],
    [f"Expires: {date(-100)}"],
    ["Expires: 0"],
    [FRESH, "CDN-Cache-Control: max-age=0"],
    [CC + "max-age=600, private"],
    [CC + "max-age=600, no-store"],
]
GARBLED = [
    [CC + "max-age=60, private; no-store"],
    [CC + "private; max-age=0"],
    [CC + "max-age=60; private"],
    [CC + "max-age=60, PRIVATE no-store"],
    [CC + 'max-age=60, "private"'],
    [CC + 'max-age=60, x="a, private'],
    [CC + "max-age=60, no-store;"],
    [FRESH, CC + "private:"],
    [FRESH, "CDN-Cache-Control: Private"],
]
# None of these gives a lifetime.
EXTRAS = [TAG, OLD, "Age: 5", "Vary: Accept-Encoding", CC + "public", CC + "must-revalidate"]
EXTRAS += [CC + "stale-if-error=600", CC + "stale-while-revalidate=600", CC + "immutable, ;"]
WISHES = [CC + it for it in ("max-stale", "max-stale=999", "stale-if-error=999", "max-age=999")]
WISHES += [
    CC + it for it in ("only-if-cached", "no-cache", 'max-stale="', "max-stale; x", "public")
]
WISHES += ["Range: bytes=0-", "Range: bytes=0-20", 'If-Range: "a"', 'If-None-Match: "b"']
WISHES += [f"If-Modified-Since: {date(-1e7)}", "Accept-Encoding: gzip", "Connection: cookie"]


def page(request: Request, lines: list[str]) -> Reply:
    """A user's own page, from an origin that takes any validator for current."""
    user = request.headers.get("cookie") or request.headers.get("authorization", "nobody")
    is_validation = request.headers.get("if-none-match") == '"a"' or (
        request.headers.get("if-modified-since") == OLD.split(": ")[1]
    )
    return Reply(lines, 304 if is_validation else 200, user.encode())


class Privacy(Rig):
    def serve(self, *flags: str) -> None:
        self.lines: dict[str, list[str]] = {}
        self.failure: Reply | None = None
        self.start(lambda it: self.failure or page(it, self.lines[it.target]), *flags)

    def add(self, *lines: str) -> str:
        path = f"/{len(self.lines)}"
        self.lines[path] = list(lines)
        return path

    def test_max_stale_does_not_reach_a_page_with_no_lifetime(self) -> None:
        self.serve()
        for line in (CC + "max-age=0", f"Expires: {date(-100)}"):
            path = self.add(line, TAG)
            self.get(path, ALICE)
            self.assertEqual(self.get(path, CC + "max-stale").body, b"nobody")

    def test_nor_does_a_validation_by_date(self) -> None:
        self.serve()
        path = self.add(CC + "no-cache", OLD)
        bodies = [self.get(path, *user).body for user in ([ALICE], [BOB], [], [BOB])]
        self.assertEqual(bodies, [b"user=alice", b"user=bob", b"nobody", b"user=bob"])

    def test_a_malformed_ban_is_obeyed_even_without_credentials(self) -> None:
        self.serve("--default-ttl=1h")
        for lines in GARBLED:
            path = self.add(*lines, OLD)
            self.assertEqual([self.mark(path), self.mark(path)], ["MISS"] * 2, lines)
        self.assertEqual(self.running.metrics()["proxy_store_objects"], 0)

    def test_a_client_cannot_extend_a_lifetime_that_was_given_to_a_user(self) -> None:
        self.serve()
        path = self.add(CC + "max-age=100", "Age: 99")
        self.get(path, ALICE)
        self.failure = HANG_UP
        wait_until(lambda: self.get(path, CC + "only-if-cached").status != 200, "it is stale")
        wishes = ("max-stale", "stale-if-error=999", "x")
        self.assertEqual([self.get(path, CC + it).status for it in wishes], [504] * 3)

    def test_two_users_never_get_each_others_page_whatever_the_headers(self) -> None:
        self.serve("--default-ttl=1h", "--ignore-cookie=_ga")
        chance, shared = random.Random(1), 0
        for _ in range(500):
            is_for_all = chance.random() < 0.1
            lines = [FRESH + ", public"] if is_for_all else chance.choice(NO_LIFETIME + GARBLED)
            lines = [*lines, *chance.sample(EXTRAS, chance.randrange(4))]
            path, story = self.add(*lines), [lines]
            for _ in range(5):
                user, other = chance.sample(["alice", "bob"], 2)
                known_by = ["Cookie: {}", "Cookie: _ga=1; u={}", "Authorization: {}", "A: nobody"]
                asked = [
                    chance.choice(known_by).format(user),
                    *chance.sample(WISHES, chance.randrange(3)),
                ]
                self.failure = chance.choice([None] * 6 + [HANG_UP, Reply(status=503)])
                story.append(asked)
                body = self.get(path, *asked).body.decode()
                is_anothers = other in body or (user in body and user not in asked[0])
                self.assertTrue(is_for_all or not is_anothers, story)
                shared += is_anothers
        self.assertGreater(shared, 20, "what the origin gives a lifetime is shared")

    def test_ignored_cookies_never_reach_the_origin_through_the_cache(self) -> None:
        self.serve("--default-ttl=1h", "--ignore-cookie=_g*", "--bypass-path=/own")
        path, self.lines["/own"] = self.add(), []
        cookies = ["_ga=1", "_gid=2; _ga=3", "_ga=1; id=4;_gat=5; a=6", "x_ga=7"]
        responses = [self.get(path, f"Cookie: {it}") for it in cookies]
        self.assertEqual([it.body for it in responses], [b"nobody"] * 2 + [b"id=4; a=6", b"x_ga=7"])
        self.assertEqual(
            [it.headers["X-Cache"] for it in responses], ["MISS", "HIT", "MISS", "MISS"]
        )
        self.assertEqual(self.get("/own", "Cookie: _ga=1").body, b"_ga=1")
        self.assertEqual(self.get(path, "Cookie: _ga=1", method="POST").body, b"_ga=1")

    def test_only_the_proxys_user_can_read_a_store_new_or_old(self) -> None:
        store = self.directory / "store"
        shutil.copytree(ROOT / "tests" / "pingora" / "store-1", store)
        for path in store.rglob("*"):
            path.chmod(0o755)
        program: list[str | Path] = ["sh", "-c", 'umask 0 && exec "$@"', "sh", PROXY]
        running = self.start(Reply([FRESH]), f"--store={store}", "--purge", program=program)
        self.get("/a"), self.get("/b*", method="PURGE")
        running.process.terminate()
        running.process.wait()
        modes = {path: stat.S_IMODE(path.stat().st_mode) for path in store.rglob("*")}
        self.assertEqual(sum(path.is_file() for path in modes), 5)
        self.assertEqual([path for path, mode in modes.items() if mode & 0o077], [])
