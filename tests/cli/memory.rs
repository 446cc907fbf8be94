//! Memory does not grow with the trace, even when no key ever repeats.

use std::ops::Range;

use super::*;

/// Keeping 4 bytes for each of the later requests would pass this.
const ALLOWED_KIB: u64 = 6000;

fn stays_level(command: &mut Command, header: &str, row: fn(u64) -> String) {
    let mut child = command.spawn().unwrap();
    let mut input = child.stdin.take().unwrap();
    input.write_all(header.as_bytes()).unwrap();
    let mut peak_kib_after = |keys: Range<u64>| -> u64 {
        input.write_all(keys.map(row).collect::<String>().as_bytes()).unwrap();
        let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
        let peak = status.lines().find(|line| line.starts_with("VmHWM")).unwrap();
        peak.split_whitespace().nth(1).unwrap().parse().unwrap()
    };
    let (early, late) = (peak_kib_after(0..1_400_000), peak_kib_after(1_400_000..3_200_000));
    drop(input);
    assert!(child.wait_with_output().unwrap().status.success());
    assert!(late < early + ALLOWED_KIB, "from {early} to {late} KiB");
}

#[test]
fn in_a_replay_of_a_table() {
    let row = |key| format!("/page/{key},\"a note\"\n");
    stays_level(&mut command("replay - --capacity 20000"), "url,note\n", row);
}

#[test]
fn in_advice_with_a_report() {
    let page = tempfile::NamedTempFile::new().unwrap();
    let row = |key| format!("{key}\n");
    stays_level(command("advise - --capacity 20000 --html").arg(page.path()), "", row);
}
