//! `checache keys`, and through it the flags that every command shares.

use std::io::{Read, Write};
use std::process::{Child, Command, Output, Stdio};

use super::fixture;

fn spawn(args: &[&str]) -> Child {
    let mut command = Command::new(env!("CARGO_BIN_EXE_checache"));
    command.arg("keys").args(args).current_dir(fixture(""));
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

fn run(args: &[&str], input: &str) -> (bool, String, String) {
    let mut child = spawn(args);
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let Output { status, stdout, stderr } = child.wait_with_output().unwrap();
    (status.success(), String::from_utf8(stdout).unwrap(), String::from_utf8(stderr).unwrap())
}

#[test]
fn the_summary_says_how_the_file_is_read() {
    let (_, out, _) = run(&["requests.csv"], "");
    assert!(out.contains("key column   url\n") && out.contains("requests     12\n"), "{out}");
    let (_, out, _) = run(&["access.log", "--json", "--weighted"], "");
    let summary: serde_json::Value = serde_json::from_str(&out).unwrap();
    assert_eq!(summary["format"], "access-log");
    assert_eq!(summary["total_size"], 1_166_190);
}

#[test]
fn flags_reach_the_reader_and_skipped_rows_are_reported() {
    let flags = "- --print --format csv --delimiter : --skip-lines 1 --header --key-column 2 \
                 --size-column 1 --weighted --encoding latin-1 --skip-bad-rows";
    let args: Vec<_> = flags.split(' ').collect();
    let (success, out, err) = run(&args, "0:0\n1:1\n10:7\noops\n20:8\n");
    assert!(success, "{err}");
    assert_eq!(out, "key,size\n7,10\n8,20\n");
    assert!(err.contains("skipped 1 bad row") && err.contains("line 4"), "{err}");
}

#[test]
fn a_missing_or_empty_trace_names_the_cause_and_what_is_accepted() {
    for (trace, cause) in [("nowhere.txt", "cannot be opened"), (".", "directory"), ("-", "empty")]
    {
        let (success, out, err) = run(&[trace], "");
        assert!(!success && out.is_empty());
        assert!(err.contains(cause) && err.contains("one key a line"), "{err}");
    }
}

#[test]
fn a_closed_pipe_is_a_quiet_exit() {
    let mut child = spawn(&["-", "--print", "--format", "lis"]);
    child.stdin.take().unwrap().write_all(b"0 10000000 0 0\n").unwrap();
    child.stdout.take().unwrap().read_exact(&mut [0; 2]).unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}
