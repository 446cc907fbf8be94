//! As much of an HTTP server as a scraper needs.
//!
//! Each connection gets a thread and carries one request. The size of the request, the time of the
//! exchange and the number of connections are all bounded.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

/// The most open connections. One more closes the oldest, so that idle clients cannot lock a
/// scraper out.
const CONNECTIONS: usize = 32;
/// The time allowed for a request and its response together. It is Prometheus's default scrape
/// timeout.
const TIMEOUT: Duration = Duration::from_secs(10);
/// The most bytes in a request's line and headers.
const LONGEST_HEAD: usize = 16 << 10;
const MOST_HEADERS: usize = 100;
/// The wait after a failed `accept`, which would fail again at once if descriptors have run out.
const PAUSE: Duration = Duration::from_millis(50);

/// Makes the body for one path. `Ok` is answered with 200, and `Err` with 503.
pub(super) type Page = Arc<dyn Fn() -> Result<String, String> + Send + Sync>;

/// Answers each request with the page that `find` has for its path. Returns when a connection
/// arrives after `stop` was set.
pub(super) fn serve(
    listener: &TcpListener,
    stop: &AtomicBool,
    find: impl Fn(&str) -> Option<Page> + Clone + Send + 'static,
) {
    let mut open: VecDeque<Weak<TcpStream>> = VecDeque::new();
    for stream in listener.incoming().take_while(|_| !stop.load(SeqCst)) {
        let Ok(stream) = stream.map(Arc::new) else {
            thread::sleep(PAUSE);
            continue;
        };
        open.retain(|stream| stream.strong_count() > 0);
        let oldest = (open.len() == CONNECTIONS).then(|| open.pop_front()?.upgrade());
        if let Some(oldest) = oldest.flatten() {
            let _ = oldest.shutdown(Shutdown::Both);
        }
        open.push_back(Arc::downgrade(&stream));
        let find = find.clone();
        // A failure here or in the exchange closes the connection, which tells the client.
        let _ = thread::Builder::new().name("checache-scrape".into()).spawn(move || {
            exchange(Timed { stream: &stream, deadline: Instant::now() + TIMEOUT }, find)
        });
    }
}

fn exchange(mut client: Timed, find: impl Fn(&str) -> Option<Page>) -> io::Result<()> {
    let request = read_request(&mut client)?;
    let request = request.as_ref().map(|(method, path)| (method.as_str(), path.as_str()));
    let (status, body) = match request.map(|(method, path)| (method, find(path))) {
        Some(("GET" | "HEAD", Some(page))) => match page() {
            Ok(body) => ("200 OK", body),
            Err(body) => ("503 Service Unavailable", body),
        },
        Some((_, Some(_))) => ("405 Method Not Allowed", "Use GET.\n".into()),
        Some(_) => ("404 Not Found", "The metrics are at /metrics.\n".into()),
        None => ("400 Bad Request", "Expected an HTTP/1 request of at most 16 KiB.\n".into()),
    };
    let mut response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n",
        body.len()
    );
    if !matches!(request, Some(("HEAD", _))) {
        response.push_str(&body);
    }
    client.write_all(response.as_bytes())?;
    // Closing with input unread would reset the connection, and could cost the client its answer.
    client.stream.shutdown(Shutdown::Write)?;
    io::copy(&mut client, &mut io::sink()).map(drop)
}

/// Reads a request's head. Returns its method and its path without the query, or `None` if the head
/// is malformed, cut short or too long.
fn read_request(client: &mut impl Read) -> io::Result<Option<(String, String)>> {
    let (mut head, mut filled) = (vec![0; LONGEST_HEAD], 0);
    loop {
        match client.read(&mut head[filled..])? {
            0 => return Ok(None),
            read => filled += read,
        }
        let mut headers = [httparse::EMPTY_HEADER; MOST_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&head[..filled]) {
            Ok(httparse::Status::Complete(_)) => {
                let path = request.path.and_then(|target| target.split('?').next());
                return Ok(request.method.map(str::to_owned).zip(path.map(str::to_owned)));
            }
            Ok(httparse::Status::Partial) if filled < LONGEST_HEAD => {}
            _ => return Ok(None),
        }
    }
}

/// A connection whose reads and writes share one deadline.
struct Timed<'a> {
    stream: &'a TcpStream,
    deadline: Instant,
}

impl Timed<'_> {
    fn time_left(&self) -> io::Result<Duration> {
        self.deadline.checked_duration_since(Instant::now()).ok_or(io::ErrorKind::TimedOut.into())
    }
}

impl Read for Timed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.stream.set_read_timeout(Some(self.time_left()?))?;
        self.stream.read(buffer)
    }
}

impl Write for Timed<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stream.set_write_timeout(Some(self.time_left()?))?;
        self.stream.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.stream.flush()
    }
}
