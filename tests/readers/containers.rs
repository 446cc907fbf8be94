//! Logs as container tools and applications write them.

use super::*;

const TIME: &str = "2026-03-01T10:00:00.123456789Z";

fn quoted(line: &str) -> String {
    serde_json::to_string(line).unwrap()
}

#[test]
fn a_log_reads_the_same_inside_any_wrapping() {
    let wrappings: [fn(&str) -> String; 9] = [
        |line| format!("web-1  | {line}"),
        |line| format!("\x1b[36mshop_web_1  |\x1b[0m {line}"),
        |line| format!("web-1  | {TIME} {line}"),
        |line| format!("[pod/web-7d9f/nginx] {line}"),
        |line| format!("{TIME} stdout F {line}"),
        |line| format!("{TIME} stdout P {}\n{TIME} stdout F {}", &line[..30], &line[30..]),
        |line| {
            format!(
                r#"{{"log":{},"stream":"stdout","time":"{TIME}"}}"#,
                quoted(&format!("{line}\n"))
            )
        },
        |line| format!(r#"{{"MESSAGE":{},"_PID":"7"}}"#, quoted(line)),
        |line| format!("Mar  1 10:00:00 node-3 web[7]: {line}"),
    ];
    let paths = ["/a", "/b?c=1", "/a"];
    let logs = [
        paths.map(|it| format!(r#"{{"method":"GET","uri":"{it}","status":200,"size":5}}"#)),
        paths
            .map(|it| format!(r#"::1 - - [01/Mar/2026:10:00:00 +0000] "GET {it} HTTP/1.1" 200 5"#)),
    ];
    for (log, wrap) in logs.iter().flat_map(|log| wrappings.map(|wrap| (log, wrap))) {
        let wrapped: String = log.iter().map(|line| wrap(line) + "\n").collect();
        assert_eq!((keys(&wrapped), sizes(&wrapped)), (keys_of(&paths), vec![5; 3]), "{wrapped}");
    }
}

#[test]
fn a_wrapped_log_keeps_its_line_numbers_and_a_table_its_bars() {
    let line = "web-1  | {\"url\":\"/a\"}\n";
    refused(format!("Attaching to web-1\n{line}{line}\nweb-1  | bye\n"), &no_flags(), &["line 5"]);
    assert_eq!(keys("key | size\nuser-1 | 5\nuser-2 | 6\n"), keys_of(&["user-1", "user-2"]));
}

#[test]
fn a_loggers_name_is_no_host() {
    let log = |lead: &str, names: [&str; 2]| {
        keys(
            names
                .map(|it| format!("2026-03-01 10:00:00,123 {lead}{it} \"GET /a HTTP/1.1\" 200 5\n"))
                .concat(),
        )
    };
    for (level, names) in [
        ("", ["app.api.server", "app.api.admin"]),
        ("INFO ", ["uvicorn.access"; 2]),
        ("[info] ", ["shop.app", "shop.db"]),
    ] {
        assert_eq!(log(level, names), keys_of(&["/a", "/a"]), "{names:?}");
    }
    assert_eq!(log("", ["a.io", "b.shop"]), keys_of(&["a.io/a", "b.shop/a"]));
    assert_eq!(log("INFO ", ["a.com", "www.b.de"]), keys_of(&["a.com/a", "www.b.de/a"]));
}

#[test]
fn what_has_no_requests_gets_a_short_answer() {
    for line in [
        r#"2026/03/01 10:00:00 [error] 7#7: *1 open() "/x" failed, client: ::1, request: "GET /x HTTP/1.1", host: "a.com""#,
        "[Sun Mar 01 10:00:00.123456 2026] [core:error] [pid 7] [client ::1:5] AH00126: Invalid URI",
        "web-1  | 2026/03/01 10:00:00 [notice] 1#1: start worker processes",
    ] {
        refused(format!("{line}\n").repeat(3), &no_flags(), &["no requests in it", "error log"]);
    }
    let fields = Vec::from_iter((0..100).map(|at| format!(r#""measurement_{at}":"value {at}""#)));
    let error = read(format!("{{{}}}\n", fields.join(",")), &no_flags()).unwrap_err().to_string();
    assert!(error.contains("95 more") && error.lines().all(|line| line.len() < 300), "{error}");
}

#[test]
fn progress_moves_through_blank_lines() {
    let bar = indicatif::ProgressBar::hidden();
    let options = Options { progress: Some(bar.clone()), ..no_flags() };
    refused("\n".repeat(1 << 20), &options, &["blank lines"]);
    assert_eq!(bar.position(), 1 << 20);
}
