//! Reads whole logs, so that the choice of a dialect is tested with each.

use crate::format::tests::{Trace, assert_reads, has_note, pairs, read, read_with};

/// Each entry is what stands before the time, and what follows it.
fn access_log(entries: &[(&str, &str)]) -> Trace {
    let line =
        |(before, after): &(_, _)| format!("{before} [10/Oct/2025:13:55:36 +0200] {after}\n");
    read(entries.iter().map(line).collect::<String>().as_bytes())
}

#[test]
fn an_access_log_gives_its_successful_gets() {
    let trace = access_log(&[
        ("192.0.2.1 - -", r#""\x16\x03\x01" 400 157 "-" "-""#),
        ("192.0.2.1 - -", r#""GET /a HTTP/1.1" 304 -"#),
        ("192.0.2.1 - -", r#""GET /a HTTP/1.1" 200 5"#),
        ("2001:db8::1 - ada", r#""GET /b\" 404 1 HTTP/2.0" 200 7 "-" "x \"y\"" 0.003 HIT"#),
        ("192.0.2.1 - -", r#""GET /a HTTP/1.1" 304 0"#),
        ("192.0.2.1 - -", r#""GET /a HTTP/1.1" 206 2"#),
        ("192.0.2.1 - -", r#""GET /a HTTP/1.0" 200 -"#),
        ("192.0.2.1 - -", r#""GET /a" 200 0"#),
        ("192.0.2.1 - -", r#""POST /a HTTP/1.1" 200 9"#),
        ("192.0.2.1 - -", r#""GET /c HTTP/1.1" 404 9"#),
        ("192.0.2.1 - -", r#""-" 408 -"#),
        ("192.0.2.1 - -", r#""GET /cut"#),
    ]);
    assert_eq!(pairs(&trace), [(0, 5), (1, 7), (0, 5), (0, 5), (0, 5), (0, 5)]);
    assert_eq!(
        trace.notes[1],
        "skipped 5 line(s): 1 with a method other than GET, 1 with a status other than 2xx or 304, \
         1 with status 206 or 304 before any full response gave the size, 2 with a malformed request"
    );
    assert!(trace.bad_lines == 1 && trace.problems[0].starts_with("line 12: expected [time]"));
}

#[test]
fn only_a_virtual_host_joins_the_key() {
    let keys = |prefixes: &[&str]| {
        let entries: Vec<_> =
            prefixes.iter().map(|&at| (at, r#""GET / HTTP/1.1" 200 5"#)).collect();
        access_log(&entries).keys
    };
    assert_eq!(keys(&["a.test:443 ::1 - -", "b.test ::1 - -", "a.test:443 192.0.2.1 - ada"]), 2);
    let others = [
        "::1 - -",
        "client.test - Ada Lovelace",
        "192.0.2.1, 192.0.2.2 - -",
        "192.0.2.1 192.0.2.2 - -",
        "Oct 10 13:55:36 web nginx[7]: ::1 - -",
    ];
    assert_eq!(keys(&others), 1);
}

#[derive(Clone, Copy)]
struct Exchange {
    method: &'static str,
    host: &'static str,
    target: &'static str,
    status: u16,
    size: usize,
}

const fn get(host: &'static str, target: &'static str, status: u16, size: usize) -> Exchange {
    Exchange { method: "GET", host, target, status, size }
}

/// Meets each rule for method, status and host.
const TRAFFIC: [Exchange; 10] = [
    get("a.test", "/x", 304, 0),
    get("a.test", "/x", 200, 5),
    get("b.test", "/x", 200, 7),
    get("a.test", "/x?v=1,2", 200, 9),
    get("A.Test", "/x", 304, 0),
    get("b.test", "/x", 206, 2),
    get("a.test", "/x", 200, 0),
    get("a.test", "/y", 404, 3),
    get("a.test", "/y", 0, 0),
    Exchange { method: "POST", ..get("a.test", "/x", 200, 4) },
];

/// Two keys of sizes 5 and 7, and then the first again.
const REVALIDATION: [Exchange; 3] =
    [get("a.test", "/x", 200, 5), get("a.test", "/y", 200, 7), get("a.test", "/x", 304, 0)];

const AGENT: &str = "Browser/1.0 (KHTML, like \"Gecko\")";

/// A header, and a template for each line.
type Style = (&'static str, &'static str);

const APACHE: Style = (
    "",
    r#"$host:443 ::1 - - [01/Jan/2026:00:00:00 +0000] "$method $target HTTP/1.1" $status $size "-" "$agent""#,
);
const ENVOY: Style = (
    "",
    r#"[2026-01-01T00:00:00.000Z] "$method $target HTTP/2" $status - 11 $size 13 - "::1, ::2" "$agent" "id" "$host" "[::3]:80""#,
);
const ISTIO: Style = (
    "",
    r#"proxy | [2026-01-01T00:00:00.000Z] "$method $target HTTP/1.1" $status URX,UF via_upstream - "TLS error: 1" 11 $size 13 12 "-" "$agent" "id" "$host" "[::3]:80" outbound|80||web [::4]:1 [::5]:80 [::1]:2 - default"#,
);
const HAPROXY: Style = (
    "",
    r#"Jan  1 00:00:00 edge haproxy[7]: ::1:4000 [01/Jan/2026:00:00:00.000] web~ pool/one 0/0/-1/2/3 $status $size - - ---- 1/1/0/0/+1 0/0 {x y|z} {} "$method https://$host$target HTTP/2.0" 0/0/0/0/0 -/TLSv1.3/-"#,
);
const HAPROXY_RAW: Style = (
    "",
    r#"192.0.2.1:4000 [01/Jan/2026:00:00:00.000] web pool/one 0/0/1/2/3 $status $size - - ---- 1/1/0/0/0 0/0 "$method $target HTTP/1.1""#,
);
const CADDY: Style = (
    "",
    r#"{"level":"info","logger":"http.log.access.log0","msg":"handled request","request":{"method":"$method","host":"$host","uri":"$target"},"bytes_read":11,"size":$size,"status":$status}"#,
);
const CADDY_CONSOLE: Style = (
    "",
    "2026/01/01 00:00:00.000\tINFO\thttp.log.access\thandled request\t{\"request\": {\"method\": \
     \"$method\", \"host\": \"$host\", \"uri\": \"$target\"}, \"size\": $size, \"status\": $status}",
);
const IIS: Style = (
    "#Software: IIS\r\n#Version: 1.0\r\n\
     #Fields: date cs-method cs-uri-stem cs-uri-query cs(User-Agent) cs-host sc-status sc-bytes cs-bytes\r\n",
    "2026-01-01 $method $stem $query \"Browser+(KHTML,+like+Gecko) $host $status $size 11\r",
);
const CLOUDFRONT: Style = (
    "#Version: 1.0\n\
     #Fields: date sc-bytes cs-method cs(Host) cs-uri-stem sc-status cs(User-Agent) cs-uri-query x-host-header\n",
    "2026-01-01\t$size\t$method\td1.cdn.test\t$stem\t$status\t$agent\t\"$query\"\t$host",
);
const W3C_QUOTED: Style = (
    "#Fields: cs(User-Agent) cs-method cs(host) cs-uri sc-status bytes\n",
    r#""a ""b"", c" $method "$host" $target $status $size"#,
);

const WITH_HOSTS: [Style; 9] =
    [APACHE, ENVOY, ISTIO, HAPROXY, CADDY, CADDY_CONSOLE, IIS, CLOUDFRONT, W3C_QUOTED];

fn log((header, template): Style, traffic: &[Exchange]) -> String {
    let line = |&Exchange { method, host, target, status, size }: &Exchange| {
        let (stem, query) = target.split_once('?').unwrap_or((target, "-"));
        let (status, size) = (status.to_string(), size.to_string());
        let names =
            ["$method", "$host", "$target", "$stem", "$query", "$status", "$size", "$agent"];
        let values = [method, host, target, stem, query, &status, &size, AGENT];
        let fill = |line: String, (name, value)| line.replace(name, value);
        names.into_iter().zip(values).fold(format!("{template}\n"), fill)
    };
    header.to_owned() + &traffic.iter().map(line).collect::<String>()
}

#[test]
fn every_server_is_read_by_the_same_rules() {
    for style in WITH_HOSTS {
        let trace = read(log(style, &TRAFFIC).as_bytes());
        assert_eq!(trace.problems, [""; 0], "{style:?}");
        assert_eq!(pairs(&trace), [(0, 5), (1, 7), (2, 9), (0, 5), (1, 7), (0, 5)], "{style:?}");
        let skipped = "skipped 4 line(s): 1 with a method other than GET, 2 with a status other";
        assert!(has_note(&trace, skipped), "{:?}", trace.notes);
    }
}

#[test]
fn a_line_that_is_cut_off_is_refused_or_read_as_it_was_whole() {
    // In the other styles a line ends in a field that is used, so that a cut cannot show.
    for style in [ENVOY, ISTIO, HAPROXY, HAPROXY_RAW, CADDY, CADDY_CONSOLE, IIS] {
        let whole = log(style, &[get("a.test", "/x", 200, 500)]);
        let line = whole.lines().last().unwrap();
        for end in 1..line.len() {
            let trace = read(format!("{whole}{line}\n{}", &line[..end]).as_bytes());
            assert!(pairs(&trace).iter().all(|&pair| pair == (0, 500)), "{}", &line[..end]);
            let is_counted = trace.bad_lines == 1 || has_note(&trace, "skipped 1");
            assert_eq!(trace.requests.len() + usize::from(is_counted), 3, "{}", &line[..end]);
        }
    }
}

#[test]
fn a_log_that_only_resembles_a_known_one_is_refused_with_the_cause() {
    for (style, from, to, cause) in [
        (ENVOY, " - 11 ", " 11 ", "expected the response flags"),
        (ENVOY, " - 11 ", " - ", "expected the upstream's time"),
        (ENVOY, " - 11 ", " - via_upstream 11 ", "expected the bytes received"),
        (ENVOY, r#""id" "#, "", "five quoted fields"),
        (ENVOY, r#""id" "#, r#""id" "trace" "#, "five quoted fields"),
        (HAPROXY_RAW, "0/0/1/2/3", "0/1/3", "TCP format"),
        (HAPROXY_RAW, "0/0/1/2/3", "0/0/1/2/3 17", "a status of three digits"),
        (HAPROXY_RAW, " - - ", " 17 - - ", "termination state"),
        (HAPROXY_RAW, " \"GET", " a.test \"GET", "the request in quotes"),
        (HAPROXY_RAW, " HTTP/1.1\"", "", "the request is cut off"),
        (("", "haproxy[7]: Connect from ::1:1 to ::2:80 (web/HTTP)"), "", "", "option httplog"),
        (CADDY, "\"status\"", "\"code\"", "no field \"status\""),
        (CADDY, "\"a.test\"", "[]", "\"request.host\" is not a string"),
        (IIS, "cs-method", "s-port", "has no cs-method"),
        (IIS, "sc-status", "sc-substatus", "has no sc-status"),
        (IIS, "cs-uri-stem", "s-port", "has no cs-uri-stem"),
        (IIS, "+like+", " like ", "names 9 fields, but"),
        (IIS, "cs-host sc-status", "sc-status cs-host", "a status of three digits"),
    ] {
        let file = log(style, &REVALIDATION).replace(from, to);
        let trace = read(file.as_bytes());
        assert_eq!((trace.requests.len(), trace.bad_lines), (0, 3), "{file}");
        assert!(trace.problems[0].contains(cause), "{:?}", trace.problems);
    }
}

#[test]
fn a_line_of_another_server_is_refused() {
    let styles = [APACHE, ENVOY, HAPROXY, CADDY, IIS];
    for style in styles {
        for (_, other) in styles.into_iter().filter(|&other| other != style) {
            let file = log(style, &REVALIDATION) + &log(("", other), &REVALIDATION[..1]);
            let trace = read(file.as_bytes());
            assert_eq!((trace.requests.len(), trace.bad_lines), (3, 1), "{file}");
        }
    }
}

#[test]
fn the_common_format_may_have_other_times_and_fields() {
    for template in [
        r#"::1 - - [2026-01-01T00:00:00Z] "GET $target HTTP/1.1" $status $size 11 12"#,
        r#"::1 [2026-01-01T00:00:00Z] "GET $target HTTP/1.1" $status $size 11 12"#,
        r#"[2026-01-01T00:00:00Z] "GET $target HTTP/1.1" $status $size"#,
        r#"[01/Jan/2026:00:00:00 +0000] "GET $target HTTP/1.1" $status $size 11"#,
    ] {
        assert_reads(&log(("", template), &REVALIDATION).replace("304 0", "304 -"), "", "");
    }
}

#[test]
fn a_servers_other_messages_are_skipped() {
    let haproxy = "[NOTICE]   (1) : haproxy version is 3.0\n\
        Jan  1 00:00:00 edge haproxy[7]: Server pool/one is DOWN, info: \"refused\"\n\
        ::1:4000 [01/Jan/2026:00:00:00.000] web/1: SSL handshake failure\n";
    let caddy = r#"{"level":"info","msg":"serving initial configuration"}
        Jan 01 00:00:00 edge caddy[7]: {"logger":"tls","msg":"cleaning"}
        {"logger":"http.log.error","request":{"method":"GET","host":"a","uri":"/"},"status":200}
"#;
    let envoy = "[2026-01-01 00:00:00.000][1][info][main] starting\n".repeat(3);
    for (messages, style) in [(haproxy, HAPROXY), (caddy, CADDY), (&envoy, ENVOY)] {
        let file = messages.to_owned() + &log(style, &REVALIDATION);
        assert_reads(&file, "", "");
        assert!(has_note(&read(file.as_bytes()), "3 with another message"), "{file}");
    }
}

#[test]
fn haproxys_requests_without_a_host_join_its_only_one() {
    let file = log(HAPROXY_RAW, &REVALIDATION[..2]) + &log(HAPROXY, &REVALIDATION[2..]);
    assert_reads(&file, "", "");
    assert!(has_note(&read(file.as_bytes()), "taken to be for \"a.test\""));
    let trace = read((log(HAPROXY_RAW, &TRAFFIC[1..2]) + &log(HAPROXY, &TRAFFIC[1..3])).as_bytes());
    assert!(trace.keys == 3 && has_note(&trace, "1 line(s) name no host, and share no keys"));
}

#[test]
fn a_log_without_sizes_counts_entries_and_every_304() {
    let iis = ("#Fields: cs-method cs-uri-stem sc-status time-taken\n", "GET $stem $status 15");
    let traffic = [get("", "/x", 304, 0), get("", "/y", 200, 7), get("", "/x", 206, 2)];
    for file in [
        log(iis, &traffic),
        log(HAPROXY_RAW, &traffic)
            .replace(" 304 ", " 304 +")
            .replace(" 200 ", " 200 +")
            .replace(" 206 ", " 206 +"),
    ] {
        let trace = read(file.as_bytes());
        assert_eq!(pairs(&trace), [(0, 1), (1, 1), (0, 1)], "{file}");
        assert!(!trace.sized && has_note(&trace, "capacities count entries"));
    }
}

#[test]
fn a_304_counts_after_an_empty_response() {
    let trace = read(log(APACHE, &[get("a", "/", 200, 0), get("a", "/", 304, 0)]).as_bytes());
    assert_eq!(pairs(&trace), [(0, 1), (0, 1)]);
}

#[test]
fn each_fields_line_holds_for_the_rows_below_it() {
    let file = log(IIS, &REVALIDATION[..1]) + &log(CLOUDFRONT, &REVALIDATION[1..]);
    assert_reads(&file, "", "");
    assert_reads(&file, "cs-uri-stem", "sc-bytes");
    let trace = read(format!("2026-01-01 GET /z 200\n{file}").as_bytes());
    assert_eq!(trace.problems, ["line 1: no #Fields line above it names its columns"]);
}

#[test]
fn options_read_a_servers_log_by_its_columns() {
    let mut traffic = REVALIDATION;
    traffic[1].status = 404;
    assert_reads(&log(CADDY, &traffic), "request.uri", "");
    assert_reads(&log(IIS, &traffic), "3", "8");
    traffic[2] = traffic[0];
    assert_reads(&log(ENVOY, &traffic).replace("\"Gecko\"", "Gecko"), "2", "6");
    assert_reads(&log(HAPROXY_RAW, &traffic), "13", "7");
    let trace = read_with(log(CADDY, &traffic).as_bytes(), "request.uri", "").unwrap();
    assert!(has_note(&trace, "every line counts"));
}

#[test]
fn a_table_or_an_object_that_quotes_a_log_is_read_by_its_names() {
    let quoted = "from ::1:4000 [01/Jan/2026:00:00:00.000] web http.log.access";
    let rows = [("a", 5), ("b", 7), ("a", 5)];
    let table = rows.map(|(key, size)| format!("{key},{size},{quoted}\n")).concat();
    assert_reads(&format!("key,size,line\n{table}"), "", "");
    let object = |(key, size)| format!(r#"{{"key": "{key}", "size": {size}, "line": "{quoted}"}}"#);
    assert_reads(&rows.map(object).join("\n"), "", "");
}
