use std::io::{BufRead, BufReader, Read};
use std::net::{TcpListener, TcpStream};

use super::*;

#[test]
fn it_shifts_the_traffic_and_ends_by_itself() {
    let out = printed(&mut command("demo --seconds 7.2"), "");
    for words in ["predicted", "plain LRU", "steady", "bursty", "7.2  scanning", "hit with auto"] {
        assert!(out.contains(words), "no {words:?} in:\n{out}");
    }
    assert!(out.lines().any(|line| line.matches('%').count() == 3), "{out}");
}

#[test]
fn it_serves_the_metrics_of_both_caches_and_stops_at_a_closed_pipe() {
    let mut child = command("demo --listen 127.0.0.1:0 --seconds 120").spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
    let first = lines.next().unwrap();
    let address = first.split('/').nth(2).unwrap();
    lines.find(|line| line.matches('%').count() == 3).expect("a line with a prediction");

    let (mut stream, mut page) = (TcpStream::connect(address).unwrap(), String::new());
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    stream.read_to_string(&mut page).unwrap();
    for series in [
        r#"checache_predicted_hit_ratio{cache="demo"}"#,
        r#"checache_requests_total{cache="demo-lru",result="miss"}"#,
    ] {
        assert!(page.contains(series), "no {series} in:\n{page}");
    }
    drop(lines);
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}

#[test]
fn bad_flags_are_refused() {
    for seconds in ["0", "-1", "nan", "1e30", "soon"] {
        refused(&mut command(&format!("demo --seconds {seconds}")), "", &["seconds above 0"]);
    }
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    refused(&mut command(&format!("demo --listen {address}")), "", &[&address]);
}
