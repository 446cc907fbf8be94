//! The program `checache-proxy`: its flags and its series.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use crate::support::fetch;

const PROGRAM: &str = env!("CARGO_BIN_EXE_checache-proxy");

#[test]
fn flags_and_defaults() {
    let help = Command::new(PROGRAM).arg("--help").output().unwrap().stdout;
    let help = String::from_utf8(help).unwrap();
    let flags = "listen upstream capacity store policy objective write-cost tls-cert tls-key \
                 upstream-ca purge access-log metrics seconds";
    for flag in flags.split(' ').map(|flag| format!("--{flag}")) {
        assert!(help.split_whitespace().any(|word| word == flag), "no {flag} in {help}");
    }
    for default in ["127.0.0.1:8080", "127.0.0.1:8000", "127.0.0.1:9464", "256MiB", "requests"] {
        assert!(help.contains(&format!("{default}]")), "no {default} in {help}");
    }
}

#[test]
fn every_series_is_served() {
    let (folder, origin) =
        (tempfile::tempdir().unwrap(), std::net::TcpListener::bind("127.0.0.1:0"));
    let flags = format!(
        "--listen 0 --metrics 0 --upstream {} --store store --objective bytes --write-cost 2 \
         --purge --access-log log --seconds 3",
        origin.as_ref().unwrap().local_addr().unwrap()
    );
    let mut command = Command::new(PROGRAM);
    command.args(flags.split(' ')).current_dir(&folder).stdout(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let line = lines.nth(1).unwrap().unwrap();
    let address = line.split("http://").nth(1).unwrap().split(['/', ' ']).next().unwrap();
    let page = fetch(address, "/metrics").unwrap();
    for series in [
        "requests_total{result=\"hit\"}",
        "requests_total{result=\"stale\"}",
        "requests_total{result=\"miss\"}",
        "store_errors_total{kind=\"read\"}",
        "store_errors_total{kind=\"write\"}",
        "sent_bytes_total",
        "origin_requests_total",
        "origin_bytes_total",
        "written_bytes_total",
        "store_objects",
    ] {
        assert!(page.contains(&format!("\nproxy_{series} ")), "no {series} in {page}");
    }
    assert!(child.wait().unwrap().success());
}
