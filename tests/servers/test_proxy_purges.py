"""Purges by prefix, and the one key that a URL's spellings share."""

import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from example import object_files
from processes import ROOT, Client, wait_until
from rig import Rig, load_tests  # noqa: F401
from scene import FRESH
from scripted import Reply

PAGE = Reply([FRESH], body=b"page")
SITE = "Host: www.site"
FIXTURES = ROOT / "tests" / "pingora"


class Purges(Rig):
    def restart(self) -> None:
        if hasattr(self, "running"):
            self.running.process.kill()
            self.running.process.wait()
        self.start(PAGE, "--purge", f"--store={self.directory}")

    def hits(self, *paths: str) -> list[bool]:
        return [self.mark(path, SITE) == "HIT" for path in paths]

    def purge(self, path: str, *lines: str) -> None:
        self.assertEqual(self.get(path, *lines, method="PURGE").status, 200)

    def test_a_prefix_takes_what_starts_with_it_and_survives_a_kill(self) -> None:
        paths = ["/blog/", "/blog/a?b", "/%62log/c", "/blog", "/other/blog/"]
        self.restart()
        self.hits(*paths, "/blog/late")
        self.purge("/blog/*")
        self.assertEqual(self.hits(*paths), [False] * 3 + [True] * 2)
        self.restart()
        self.assertEqual(self.hits(*paths, "/blog/late"), [True] * 5 + [False])

    def test_a_prefix_that_no_key_can_have_is_refused(self) -> None:
        self.start(PAGE, "--purge", "--ignore-query=utm_*")
        self.hits("/a?b=1&utm_c=1")
        self.assertEqual(self.get("/a?b=1&utm_c=1*", method="PURGE").status, 400)
        self.purge("/a?b=1*")
        self.assertEqual(self.hits("/a?b=1&utm_c=1"), [False])

    def test_a_start_takes_others_access_to_the_prefixes_away(self) -> None:
        self.restart()
        self.purge("/secret*")
        file = self.directory / "checache.purges"
        file.chmod(0o644)
        self.restart()
        self.hits("/")
        self.assertEqual(file.stat().st_mode & 0o777, 0o600)

    def test_what_is_stored_after_a_purge_and_a_restart_stays(self) -> None:
        self.restart()
        for n in range(5):
            self.purge(f"/a{n}*")
        self.restart()
        self.assertEqual(self.hits("/a4", "/a4"), [False, True])

    def test_the_shortest_prefix_is_a_flush(self) -> None:
        self.restart()
        self.hits("/", "/a")
        kept = {path: path.read_bytes() for path in object_files(self.directory)}
        self.purge("/*")
        self.assertEqual((len(kept), object_files(self.directory)), (2, []))
        # A power cut can undo the deletions.
        for path, content in kept.items():
            path.write_bytes(content)
        self.restart()
        self.assertEqual(self.hits("/", "/a", "/"), [False, False, True])

    def test_a_fetch_from_before_a_purge_is_not_served_after_it(self) -> None:
        may_go_on = threading.Event()
        replies = {
            "/a/header": Reply([FRESH], before_start=may_go_on.wait),
            "/a/body": Reply([FRESH], body=b"page", before_end=may_go_on.wait),
            "/b": Reply([FRESH], before_start=may_go_on.wait),
        }
        self.start(lambda request: replies[request.target], "--purge")
        with ThreadPoolExecutor(3) as pool:
            pool.map(self.hits, replies)
            wait_until(lambda: len(self.asked) == 3, "the fetches have begun")
            self.purge("/a/*")
            may_go_on.set()
        self.assertEqual(self.hits(*replies), [False, False, True])

    def test_no_purge_is_lost_when_there_are_too_many_to_list(self) -> None:
        self.start(PAGE, "--purge")
        self.hits("/0/", "/4000/")
        with closing(Client(self.running.port)) as client:
            for n in range(4200):
                client.send(f"/{n}/*", method="PURGE")
                if n == 3000:
                    self.hits("/spared", "/4100/")
        self.assertEqual(self.hits("/0/", "/4000/", "/4100/", "/spared"), [False] * 3 + [True])

    def test_a_damaged_list_purges_everything_once(self) -> None:
        self.restart()
        self.hits("/a", "/b")
        self.purge("/a*")
        file = self.directory / "checache.purges"
        file.write_bytes(file.read_bytes()[:-1])
        self.restart()
        self.assertIn("checache.purges is damaged", "".join(self.running.warnings()))
        self.assertEqual(self.hits("/a", "/b"), [False, False])
        self.restart()
        self.assertEqual((self.hits("/a", "/b"), self.running.warnings()), ([True, True], []))

    def test_a_list_of_version_1_is_obeyed(self) -> None:
        shutil.copytree(FIXTURES / "store-1", self.directory, dirs_exist_ok=True)
        shutil.copy(FIXTURES / "version-1.purges", self.directory / "checache.purges")
        self.restart()
        lines = ("Host: fixture", "Accept-Language: en")
        self.assertEqual([self.mark(it, *lines) for it in ("/plain", "/varied")], ["HIT", "MISS"])

    def test_the_spellings_of_a_url_have_one_key(self) -> None:
        self.start(PAGE, "--purge")
        spellings = [
            ("http://www.site/a/~", SITE),
            ("/a/~", "Host: WWW.site:80"),
            ("/a/%7e", SITE),
            ("/x/../a/./%7E", "Host: www.site:"),
        ]
        for target, host in spellings:
            for method in ("PUT", "PURGE"):
                self.get("/a/~", SITE)
                self.assertEqual(self.mark(target, host), "HIT", target)
                self.assertEqual(self.get(target, host, method=method).status, 200)
                self.assertEqual(self.mark(target, host), "MISS", (method, target))
                fetched = self.asked[-1]
                self.assertEqual((fetched.target, fetched.headers["host"]), ("/a/~", "www.site"))
        others = [("/a/~", "Host: www.site:81"), ("/a%2F~", SITE), ("/A/~", SITE), ("/a//~", SITE)]
        self.assertEqual({self.mark(*it) for it in others}, {"MISS"})

    def test_a_target_cannot_name_another_host_than_the_request_does(self) -> None:
        self.start(PAGE, "--bypass-path=/admin/")
        for target in ("http://other/a", "http://user@www.site/a"):
            self.assertEqual(self.get(target, SITE).status, 400, target)
        self.assertEqual(self.hits(*["http://www.site/admin/"] * 2), [False, False])
