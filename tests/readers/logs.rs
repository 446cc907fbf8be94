//! The logs of servers, proxies and CDNs: one rule, whatever the format.

use std::collections::HashSet;

use checache::trace::read::Times;

use super::*;

/// Method, host, path, query and size. The same path is another page on the other host.
const TRAFFIC: [(&str, &str, &str, &str, u64); 7] = [
    ("POST", "a.example", "/x", "", 9),
    ("GET", "a.example", "/x", "", 100),
    ("GET", "b.example", "/x", "", 200),
    ("GET", "a.example", "/x", "v=2", 300),
    ("HEAD", "b.example", "/y", "", 0),
    ("GET", "b.example", "/x", "", 200),
    ("GET", "a.example", "/x", "", 100),
];
/// 2026-03-01T10:00:00Z.
pub const START: i64 = 1_772_359_200;

/// The traffic in a layout, a second apart. The layout's last line is repeated for each request.
pub fn written(layout: &str) -> String {
    let (header, row) =
        layout.rsplit_once('\n').map_or((None, layout), |(top, row)| (Some(top), row));
    let row =
        |(second, (method, host, path, query, size)): (i64, (&str, &str, &str, &str, u64))| {
            let target = if query.is_empty() { path.into() } else { format!("{path}?{query}") };
            [
                ("<line>", format!("{method} {target} HTTP/1.1")),
                ("<method>", method.into()),
                ("<host>", host.into()),
                ("<target>", target),
                ("<path>", path.into()),
                ("<query>", query.into()),
                ("<query->", if query.is_empty() { "-" } else { query }.into()),
                ("<size>", size.to_string()),
                ("<clf>", format!("01/Mar/2026:11:00:0{second} +0100")),
                ("<iso>", format!("2026-03-01T10:00:0{second}Z")),
                ("<clock>", format!("10:00:0{second}")),
                ("<epoch>", (START + second).to_string()),
                ("<ip>", format!("192.0.2.{second}")),
                ("<n>", second.to_string()),
            ]
            .iter()
            .fold(row.to_owned(), |row, (name, value)| row.replace(name, value))
        };
    header
        .map(String::from)
        .into_iter()
        .chain((0..).zip(TRAFFIC).map(row))
        .map(|it| it + "\n")
        .collect()
}

/// The text of each request's key.
#[track_caller]
pub fn texts(text: &str, options: &Options) -> Vec<String> {
    let options = Options { keep_text: true, ..options.clone() };
    let mut reader = Reader::new(text.as_bytes(), "trace", &options).unwrap();
    std::iter::from_fn(|| {
        reader.next().map(Result::unwrap).map(|_| reader.key_text().unwrap().into())
    })
    .collect()
}

/// Checks the keys, the sizes and the times.
#[track_caller]
pub fn reads_as_the_traffic(layout: &str, options: &Options) -> Format {
    let text = written(layout);
    let options =
        Options { weighted: true, times: Times::Required, keep_text: true, ..options.clone() };
    let opened = Reader::new(text.as_bytes(), "trace", &options);
    let mut reader = opened.unwrap_or_else(|error| panic!("{error}\nin {layout}"));
    for (second, (_, host, path, query, size)) in (0..).zip(TRAFFIC).filter(|it| it.1.0 == "GET") {
        let request = reader.next().unwrap().unwrap_or_else(|error| panic!("{error}\nin {layout}"));
        let key = reader.key_text().unwrap().replace("https://", "").replace(":443", "");
        assert_eq!(key, format!("{host}{path}?{query}").trim_end_matches('?'), "{layout}");
        assert_eq!(
            (request.size, reader.time()),
            (size, Some((START + second) * 1_000_000)),
            "{layout}"
        );
    }
    assert!(reader.next().is_none() && reader.layout().notes.is_empty(), "{layout}");
    reader.format()
}

#[test]
fn each_products_log_gives_its_counts_with_no_flag() {
    let expected = std::fs::read_to_string(fixture("logs/expected.csv")).unwrap();
    assert_eq!(expected.lines().count(), 14);
    for row in expected.lines().skip(1) {
        let [name, count, distinct, total] = row.split(',').collect::<Vec<_>>()[..] else {
            panic!()
        };
        let text = std::fs::read_to_string(fixture(&format!("logs/{name}"))).unwrap();
        let all = keys(&text);
        assert_eq!(all.len().to_string(), count, "{name}");
        assert_eq!(all.iter().collect::<HashSet<_>>().len().to_string(), distinct, "{name}");
        match total {
            "" => refused(&text, &weighted(), &["--weighted needs sizes"]),
            total => assert_eq!(sizes(&text).iter().sum::<u64>().to_string(), total, "{name}"),
        }
        let detected = Reader::new(text.as_bytes(), name, &no_flags()).unwrap().format();
        assert_eq!(keys_with(&text, &format(detected)), all, "{name}");
        assert_eq!(keys(format!("\u{feff}{}", text.replace('\n', " \r\n\r\n"))), all, "{name}");
        assert_eq!(keys(text.repeat(2)), all.repeat(2), "{name}");
        assert_eq!(keys_with(&text, &Options { all_rows: true, ..no_flags() }).len(), 30, "{name}");
        let cut = format!("{text}{}", &text.lines().last().unwrap()[..10]);
        let mut reader = Reader::new(cut.as_bytes(), name, &skipping()).unwrap();
        assert_eq!(reader.by_ref().count(), all.len(), "{name}");
    }
}

#[test]
fn lines_of_words_are_read_by_their_shape() {
    use Format::*;
    for (format, layout) in [
        (AccessLog, r#"<host>:443 <ip> - - [<clf>] "<line>" 200 <size> "-" "A [b] \"c\"""#),
        (AccessLog, r#"<ip> <host> - [<clf>] "<line>" 200 <size>"#),
        (AccessLog, r#"<host> <ip> - [<clf>] "<line>" 200 <size>"#),
        (AccessLog, r#"<ip> - - [<clf>] <host> "<line>" 200 <size> "https://c.example/" "x""#),
        (AccessLog, r#"<ip> - - [<clf>] "<line>" 200 <size> "-" "x y" "<ip>, ::1" "<host>" 0.1"#),
        (
            AccessLog,
            r#"<ip> - - [<clf>] "<line>" 200 <size> 5<n>3 rt=0.1 host="<host>" sni=<host>"#,
        ),
        (
            AccessLog,
            r#"pc<n>.isp.example - - [<clf>] "<method> https://<host><target> HTTP/1.1" 200 <size>"#,
        ),
        (
            AccessLog,
            r#"Mar  1 10:00:00 web<n>.example nginx: <host> ::1 - "" [<clf>] "<line>" 200 <size>"#,
        ),
        (AccessLog, r#"<iso> <host> <ip> "<line>" 200 <size> 0.1"#),
        (
            AwsAlb,
            r#"<iso> web <ip>:1 10.0.0.1:80 -1 -1 -1 504 - 77 <size> "<method> https://<host>:443<target> HTTP/1.1" "x" - -"#,
        ),
        (
            Envoy,
            r#"[<iso>] "<line>" 200 UH,UF 77 <size> 2 - "-" "x y" "id" "<host>" "up<n>.example:80""#,
        ),
        (
            Envoy,
            r#"[<iso>] "<line>" 200 - via_upstream - "-" 77 <size> 2 1 "-" "x" "id" "<host>" "10.0.0.1:80" outbound|80||a - - - - default"#,
        ),
        (
            Envoy,
            r#"[<iso>] "<line>" 200 - "-" "-" 77 <size> 2 1 "-" "x" "id" "<host>" "10.0.0.1:80""#,
        ),
        (
            Haproxy,
            "haproxy[1]: Proxy web started.\nhaproxy[1]: [::1]:5 [01/Mar/2026:<clock>.000] web~ a/b 0/0/1/2/+3 200 +<size> - - ---- 1/1/1/1/0 0/0 {x (y; z)|<host>} {text/html} \"<line>\"",
        ),
        (
            Haproxy,
            r#"<ip>:5 [01/Mar/2026:<clock>.000] web~ a/b 0/0/1/2/3 200 <size> - - ---- 1/1/1/1/0 0/0 "<line>" 0/0/0/0/0 <host>/TLSv1.3/X"#,
        ),
        (
            Squid,
            "Mar 1 10:00:00 edge squid[2]: <epoch>.000 5 <ip> TCP_HIT/200 <size> <method> https://<host><target> - HIER_NONE/- -",
        ),
        (
            Logfmt,
            r#"<iso> heroku[router]: at=info method=<method> path="<target>" host=<host> fwd="<ip>, ::1" status=200 bytes=<size>"#,
        ),
        (
            Ltsv,
            "time:[<clf>]\thost:<ip>\treq:<line>\tstatus:200\tsize:<size>\tua:x y\tvhost:<host>",
        ),
        (
            W3c,
            "#Fields: sc-bytes cs-bytes cs(Host) cs-uri-query cs-uri-stem cs-method cs(User-Agent) time date\n<size> 7 <host> <query-> <path> <method> \"x y\" <clock> 2026-03-01",
        ),
        (
            W3c,
            "#separator \\x09\n#fields\tts\tuid\tmethod\thost\turi\trequest_body_len\tresponse_body_len\n<epoch>.000\tC<n>\t<method>\t<host>\t<target>\t7\t<size>",
        ),
    ] {
        assert_eq!(reads_as_the_traffic(layout, &no_flags()), format, "{layout}");
    }
}

#[test]
fn one_table_of_names_covers_json_and_csv() {
    for layout in [
        // Cloudflare, Traefik, Caddy, Istio, nginx twice, Google Cloud, Azure, ECS, Kong and Akamai.
        r#"{"ClientRequestBytes":7,"ClientRequestHost":"<host>","ClientRequestMethod":"<method>","ClientRequestPath":"<path>","ClientRequestURI":"<target>","Cookies":{"key":"k","id":1},"CacheResponseBytes":1,"EdgeResponseBytes":<size>,"EdgeStartTimestamp":<epoch>000000000,"OriginResponseBytes":0,"RayID":"<n>"}"#,
        "{\"level\":\"info\",\"msg\":\"started\"}\n{\"ClientHost\":\"<ip>\",\"DownstreamContentSize\":<size>,\"OriginContentSize\":1,\"RequestAddr\":\"x\",\"RequestHost\":\"<host>\",\"RequestMethod\":\"<method>\",\"RequestPath\":\"<target>\",\"ServiceURL\":{\"Host\":\"x\",\"Path\":\"\"},\"StartUTC\":\"<iso>\"}",
        r#"{"ts":<epoch>.0,"logger":"http.log.access","request":{"method":"<method>","host":"<host>","uri":"<target>","headers":{"Key":["}\"]"]},"tls":{"server_name":"x"}},"bytes_read":7,"size":<size>,"resp_headers":{"Content-Length":["1"]}}"#,
        r#"{"authority":"<host>","bytes_received":7,"bytes_sent":<size>,"method":"<method>","path":"<target>","request_id":"<n>","start_time":"<iso>","upstream_host":"10.0.0.1:80","route_name":null}"#,
        r#"{"time_local":"<clf>","id":"<n>","request":"<line>","http_host":"<host>","hostname":"web<n>","request_time":0.1,"content_length":7,"body_bytes_sent":"<size>"}"#,
        r#"{"msec":"<epoch>.000","request_method":"<method>","uri":"<path>","args":"<query>","host":"<host>","bytes_sent":<size>}"#,
        r#"{"httpRequest":{"requestMethod":"<method>","requestUrl":"https://<host><target>","requestSize":"7","responseSize":"<size>"},"insertId":"<n>","timestamp":"<iso>"}"#,
        r#"{"time":"<iso>","operationName":"ApplicationGatewayAccess","properties":{"httpMethod":"<method>","requestUri":"<path>","requestQuery":"<query>","receivedBytes":7,"sentBytes":<size>,"host":"pool","originalHost":"<host>"}}"#,
        r#"{"@timestamp":"<iso>","host":{"name":"web<n>","id":1},"log":{"file":{"path":"/var/log/a"}},"url":{"domain":"<host>","path":"<path>","query":"<query>"},"http":{"request":{"method":"<method>","body":{"bytes":7}},"response":{"body":{"bytes":<size>}}}}"#,
        r#"{"request":{"method":"<method>","uri":"<target>","size":7,"headers":{"host":"<host>"}},"response":{"size":<size>},"service":{"host":"up","id":"1"},"started_at":<epoch>000}"#,
        r#"{"reqTimeSec":"<epoch>.000","reqHost":"<host>","reqMethod":"<method>","reqPath":"<path>","queryStr":"<query->","bytes":"<size>"}"#,
        "date,time,cs(Host),x-host-header,cs-method,cs-uri-stem,cs-uri-query,sc-bytes\n2026-03-01,<clock>,d1.example,<host>,<method>,<path>,<query->,<size>",
        "Timestamp;ID;Kind;Domain;URL;Bytes\n2026-03-01 <clock>;<n>;<method>;<host>;<target>;<size>",
        "time\thost\trequest\tstatus\tsize\n<epoch>000\t<host>\t\"<line>\"\t200\t<size>",
    ] {
        reads_as_the_traffic(layout, &no_flags());
    }
}

#[test]
fn a_format_string_reads_any_other_log() {
    for (format, layout) in [
        (
            "$msec|$host|$request_method|$uri|$args|$bytes_sent",
            "<epoch>.000|<host>|<method>|<path>|<query>|<size>",
        ),
        (
            "log_format main escape=json '$time_local $request $http_user_agent '\n  '$status ${body_bytes_sent}B \"$http_host\"';",
            r#"<clf> <line> Mozilla/5.0 (X11; <n>) 200 <size>B "<host>""#,
        ),
        (
            "$time_iso8601 $upstream_addr $request_method $scheme://$host$uri$is_args$args $bytes_sent",
            "<iso> 10.0.0.1:80, 10.0.0.2:80 : 10.0.0.3:80 <method> https://<host><target> <size>",
        ),
        (
            r#"LogFormat "%h %{Host}i %t \"%{User-Agent}i\" \"%r\" %D %>s %I %b" mine"#,
            r#"<ip> <host> [<clf>] "a \" b" "<line>" 5 200 7 <size>"#,
        ),
        (
            r"%{%Y-%m-%d %T}t %v:%p\t%m %U%q 100%% %O",
            "2026-03-01 <clock> <host>:80\t<method> <target> 100% <size>",
        ),
    ] {
        reads_as_the_traffic(layout, &Options { log_format: Some(format.into()), ..no_flags() });
    }
    for (format, words) in [
        ("combined", ["--log-format has no variable", "single quotes"]),
        ("%h %{x", ["--log-format", "not closed"]),
        ("$remote_addr $status", ["`remote_addr`, `status`", "--key-column"]),
        ("$request_uri $status", ["line 2", "field 2, `status`"]),
    ] {
        let options = Options { log_format: Some(format.into()), ..no_flags() };
        refused("/a 200\n/b c 200\n", &options, &words);
    }
}

#[test]
fn a_guess_that_could_be_wrong_is_a_question_whose_answer_works() {
    for (layout, words, column) in [
        (r#"<host> <ip> - - [<clf>] "<line>" 200 0.002 <size>"#, "9: `9`", "9"),
        (r#"<host> <ip> - - [<clf>] "<line>" 200 77 <size>"#, "8: `77`", "9"),
        (
            r#"[<iso>] "<line>" 200 - 7 <size> "<host>""#,
            "2: `request_line` = `POST /x HTTP/1.1`",
            "6",
        ),
        ("<iso> <ip> <host> | <method> <target> 200 <size>", "3: `a.example`", "8"),
    ] {
        refused(written(layout), &weighted(), &[words, &format!("such as --size-column {column}")]);
        reads_as_the_traffic(layout, &Options { size_column: Some(column.into()), ..no_flags() });
    }

    let iis = "2026-03-01 <clock> ::1 <method> <path> <query-> 443 <host> 200 <size>";
    reads_as_the_traffic(iis, &Options { size_column: Some("10".into()), ..no_flags() });
    refused("op,key\nget,1\n,2\n", &no_flags(), &["line 3", "--all-rows"]);

    let two_hosts = r#"<ip> - - [<clf>] "<line>" 200 <size> <host> web<n>.example"#;
    refused(written(two_hosts), &no_flags(), &["field 8, field 9", "--host-column 8", "--no-host"]);
    reads_as_the_traffic(two_hosts, &Options { host_column: Some("8".into()), ..no_flags() });
    // A page that has one size on all of them is one page.
    let servers = written(
        r#"<ip> - - [<clf>] "<method> /<host><target> HTTP/1.1" 200 <size> web<n>.example"#,
    );
    refused(&servers, &no_flags(), &["a server behind it"]);
    assert_eq!(texts(&servers, &Options { no_host: true, ..no_flags() })[0], "/a.example/x");

    let no_header = "<iso>,<host>,<method>,<target>,<size>";
    refused(written(no_header), &no_flags(), &["4: `/x`", "such as --key-column 4"]);
    reads_as_the_traffic(no_header, &Options { size_column: Some("5".into()), ..key_column("4") });
    refused(r#"{"Cookies":{"key":"a"},"page":"/a"}"#, &no_flags(), &["such as --key-column page"]);
}

fn notes(text: &str) -> String {
    Reader::new(text.as_bytes(), "trace", &no_flags()).unwrap().layout().notes.concat()
}

#[test]
fn what_is_passed_over_is_said() {
    let clients = written("host,method,url\n<ip>,<method>,<target>");
    assert_eq!(texts(&clients, &no_flags())[0], "/x");
    assert!(notes(&clients).contains("--host-column host"));
    assert!(notes(&written("tenant,url\n<host>,<target>")).contains("--host-column tenant"));
    assert!(
        notes("1772359200.123 1 ::1 TCP_MISS/200 5 GET http://a.example/x? - -")
            .contains("strip_query_terms")
    );

    assert!(
        notes(&written("key,method,url\nsecret,<method>,<target>")).contains("--key-column url")
    );

    let codes = "op,lbn\n2a,1\n28,2\n";
    assert!(keys(codes) == [1, 2] && notes(codes).contains("--reads"));
    assert_eq!(keys_with(codes, &Options { reads: vec!["28".into()], ..no_flags() }), [2]);
}

#[test]
fn flags_bring_back_the_plain_reading() {
    let log = written(r#"<host> <ip> - - [<clf>] "<line>" 200 <size>"#);
    assert_eq!(texts(&log, &Options { no_host: true, ..no_flags() })[..3], ["/x", "/x", "/x?v=2"]);
    let reads = vec!["head".into(), "POST".into()];
    assert_eq!(texts(&log, &Options { reads, ..no_flags() }), ["a.example/x", "b.example/y"]);

    let meta = "op_time,key,key_size,op,op_count,size\n5,1,4,GET_LEASE,2,6\n6,2,4,SET,3,6\n7,3,4,GET,0,6\n";
    assert_eq!(read(meta, &weighted()).unwrap(), [Request { key: 1, size: 10 }; 2]);
    let plain = Options { all_rows: true, size_column: Some("size".into()), ..weighted() };
    assert_eq!(read(meta, &plain).unwrap(), [1, 2, 3].map(|key| Request { key, size: 6 }));
    refused(format!("{meta}8,1,4,GET,99999999999,6"), &no_flags(), &["line 5", "the count"]);

    let cloudflare = std::fs::read_to_string(fixture("logs/cloudflare.jsonl")).unwrap();
    assert_eq!(texts(&cloudflare, &key_column("Cookies.key"))[0], "abc");
}

#[test]
fn a_block_is_known_by_its_host_and_disk() {
    let msr =
        "1,web,0,Read,512,8,1\n2,web,1,Read,512,8,1\n3,db,0,Read,512,8,1\n4,db,0,Write,0,8,1\n";
    let named = format!("Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime\n{msr}");
    for text in [msr, &named] {
        assert_eq!(texts(text, &no_flags()), ["web/0/512", "web/1/512", "db/0/512"]);
    }
    assert_eq!(keys_with(msr, &key_column("5")), [512; 3]);
}

#[test]
fn a_w3c_log_may_change_its_fields() {
    let text = "#Fields: cs-method cs-uri-stem\nGET /a\n#Date: 2026-03-01\n#Fields: c-ip cs-uri-stem cs-method\n::1 /b GET\n::1 /\"c PUT\n";
    assert_eq!(texts(text, &no_flags()), ["/a", "/b"]);
    refused(format!("{text}/d GET\n"), &no_flags(), &["line 7", "2 fields where #Fields has 3"]);
    refused(format!("{text}#Fields: c-ip\n::1\n"), &no_flags(), &["line 8", "under its #Fields"]);
}

#[test]
fn s3_counts_reads_of_objects_whatever_their_signature() {
    let line = |operation, key, request| {
        format!(
            "owner b [01/Mar/2026:10:00:00 +0000] ::1 - id {operation} {key} {request} 200 - - 9 1 1 \"-\" \"x\" -\n"
        )
    };
    let text = line("REST.GET.OBJECT", "y=1/a", r#""GET /b/y=1/a?Signature=1 HTTP/1.1""#)
        + &line("REST.GET.BUCKET", "-", r#""GET /b?list-type=2 HTTP/1.1""#)
        + &line("BATCH.DELETE.OBJECT", "c", "-")
        + &line("WEBSITE.GET.OBJECT", "y=1/a", r#""GET /y=1/a HTTP/1.1""#);
    assert_eq!(texts(&text, &no_flags()), ["b/y=1/a"; 2]);
    assert_eq!(sizes(&text), [0, 0]);
}

#[test]
fn redis_counts_each_key_that_a_command_reads() {
    let text = r#"OK
1772359200.1 [0 [::1]:5] "mget" "a" "b \"c\""
1772359200.2 [0 lua] "hgetall" "a"
1772359200.3 [2 unix:/run/redis.sock] "GET" "a"
1772359200.4 [0 192.0.2.1:5] "PING"
1772359200.5 [0 192.0.2.1:5] "getdel" "a"
"#;
    assert_eq!(texts(text, &no_flags()), ["a", "b \"c\"", "a", "2/a"]);
    refused(format!("{text}1772359200.6 [0 lua] \"get\" \"a"), &no_flags(), &["line 7"]);
}

#[test]
fn a_number_is_a_time_only_in_a_known_unit() {
    let timed = Options { times: Times::Required, ..no_flags() };
    refused("time,key\n0,1\n250,1\n", &timed, &["`time`", "--time-unit"]);
    refused("time,key\n01/03/2026 10:00,1\n", &timed, &["`time` is not a time"]);
    refused("size,key\n5,1\n", &timed, &["--time-column"]);
    refused("1\n2\n", &timed, &["needs times"]);
    refused("time,key\n1772359200,1\n1772359201,1\nsoon,1\n", &timed, &["line 4", "`soon`"]);
    let millis = Options { time_unit: Some(std::time::Duration::from_millis(1)), ..timed.clone() };
    for (time, options, micros) in [
        ("250.5", &millis, 250_500),
        ("134168328000000000", &timed, START * 1_000_000),
        ("2026-03-01T12:00:00.25+02:00", &timed, START * 1_000_000 + 250_000),
        ("2026-03-01 05:00:00 -0500", &timed, START * 1_000_000),
        ("2026/03/01 10:00:00", &timed, START * 1_000_000),
    ] {
        let text = format!("time,key\n{time},1\n");
        let mut reader = Reader::new(text.as_bytes(), "trace", options).unwrap();
        assert_eq!((reader.next().is_some(), reader.time()), (true, Some(micros)), "{time}");
    }
}

#[test]
fn a_time_of_day_goes_with_the_date_of_its_own_zone() {
    let timed = Options { times: Times::Required, ..no_flags() };
    for (fields, values) in [
        ("date-local time-local", "2026-03-01 10:00:00.000"),
        ("time-utc date-utc", "10:00:00 2026-03-01"),
        ("date-local time", "2026-03-01 10:00"),
        ("date time-local", "2026-03-01 10:00:00"),
        ("date time date-local time-local", "2026-02-28 23:00:00 2026-03-01 10:00:00"),
        ("date time time-local", "2026-03-01 10:00:00 01:00:00"),
    ] {
        let text = format!("#Fields:  {fields} cs-method cs-uri-stem\n{values} GET /a\n");
        let mut reader = Reader::new(text.as_bytes(), "trace", &timed).unwrap();
        let time = reader.next().and(reader.time());
        assert_eq!(time, Some(START * 1_000_000), "{fields}");
    }
}
