//! Reads whole files, so that the choice of a format is tested with each reader.

use std::io::{self, Read, Write};

use super::*;
use crate::trace::lines::MAX_LINE;
use crate::trace::recorder::{LISTED_PROBLEMS, show};

pub type Trace = crate::trace::Trace<PackedRequests>;

/// An empty `key` or `size` stands for an option that is not given.
pub fn read_with(input: impl Read, key: &str, size: &str) -> Result<Trace, String> {
    let selection = Selection { key: key.parse().ok(), size: size.parse().ok() };
    super::read(Lines::new(input, |_| ()).map_err(|error| error.to_string())?, &selection)
}

pub fn read(bytes: &[u8]) -> Trace {
    read_with(bytes, "", "").unwrap()
}

pub fn pairs(trace: &Trace) -> Vec<(u64, usize)> {
    trace.requests.iter().map(|request| (request.key, request.size)).collect()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn the_form_of_a_file_changes_nothing() {
    let plain = "a 5\nb 7\na 5\n";
    let utf16 = format!("\u{feff}{plain}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let binary = [utf16, gzip(plain.as_bytes()), [gzip(b"a 5\n"), gzip(b"b 7\na 5")].concat()];
    let text = [
        plain,
        "\u{feff}a,5\r\n\r\nb,7\r\na,5",
        "a\t5.0\rb\t7\ra\t5\r",
        "\nkey;size\n a ; 5 \n;;\nb;7;;\na;5\n",
        "\u{feff}Cache key,Size in bytes\n\"a\",\"5\"\n\"b, c\",7\na,5\n",
    ];
    for file in
        binary.into_iter().chain(text.map(Vec::from)).chain([b"\xe9 5\n\xe8 7\n\xe9 5".into()])
    {
        let trace = read(&file);
        assert_eq!(pairs(&trace), [(0, 5), (1, 7), (0, 5)], "{}", show(&file));
        assert!(trace.problems.is_empty() && trace.sized && trace.keys == 2);
    }
}

#[test]
fn a_lone_word_is_a_header_only_if_it_looks_like_one() {
    for file in ["Key\nx\ny\nx", "block\n7\n8\n7", "x\ny\nx", "7\n8\n7"] {
        let trace = read(file.as_bytes());
        assert_eq!((pairs(&trace), trace.keys), (vec![(0, 1), (1, 1), (0, 1)], 2), "{file}");
    }
}

#[test]
fn a_bad_line_is_named_and_the_rest_is_kept() {
    let trace = read(b"a -1\n\nb 2\nc 1.5\nd 1 2\n,3\ne 99999999999999999999\n\"f 1\nb\n");
    assert_eq!(pairs(&trace), [(0, 2), (0, 2)]);
    assert_eq!(
        trace.problems,
        [
            "line 1: the size \"-1\" is not a whole number of bytes",
            "line 4: the size \"1.5\" is not a whole number of bytes",
            "line 5: expected a key and at most a size, but \"d 1 2\" has 3 fields",
            "line 6: the key is missing",
            "line 7: the size \"99999999999999999999\" is too large",
            "line 8: a quote is not closed",
        ]
    );
}

#[test]
fn a_truncated_archive_keeps_what_can_be_read() {
    let text: String = (0..50_000).map(|key| format!("{key}\n")).collect();
    let archive = gzip(text.as_bytes());
    let trace = read(&archive[..archive.len() / 2]);
    assert!(trace.requests.len() > 10_000);
    assert!(trace.problems[0].contains("cannot be read from here on"), "{:?}", trace.problems);
}

/// Two keys of sizes 5 and 7, and then the first again.
const EXPECTED: [(u64, usize); 3] = [(0, 5), (1, 7), (0, 5)];

pub fn assert_reads(file: &str, key: &str, size: &str) {
    let trace = read_with(file.as_bytes(), key, size).unwrap_or_else(|error| panic!("{error}"));
    assert_eq!((pairs(&trace), trace.problems), (EXPECTED.into(), Vec::new()), "{file}");
}

pub fn has_note(trace: &Trace, text: &str) -> bool {
    trace.notes.iter().any(|note| note.contains(text))
}

#[test]
fn a_table_is_read_by_its_header() {
    for file in [
        "time,Bytes,URL\n1,5,\"a, \"\"b\"\"\"\n2,7,\"a, b\"\n3,5,\"a, \"\"b\"\"\"\n",
        "size;path\n5;a b\n7;a,c\n5;a b\n",
        "key,size\na;1 2,5\nb,7\na;1 2,5\n",
        "\tkey\tagent\tsize\n0\ta\tx, y\t5\n1\tb\t\t7\n2\ta\tz\t-\n",
        "time   key    size\n1   \"a b\"   5\n2   c   7 \n3 \"a b\" 5\n",
        "sep=|\r\nkey|size\r\na|5\r\nb|7\r\na|5\r\n",
        "key,size\na,5e0\nb,0.7E+01\na,5\n",
        "Object,Response,\nn,key,size\n1,a,5\n2,b,7\n3,a,5\n",
        "sep=;\na;5\nb;7\na;5\n",
        "Requests in May,,\n\nn,key,size\n1,a,5\n,,\nn,key,size\n2, \"b, c\" ,7\n3,a,5,\n",
        "key,size,note\na,5,\"one\n\ntwo\"\nb,7,\na,5,x\n",
        "path,key,size\n/,a,5\n/,b,7\n/,a,5\n",
    ] {
        assert_reads(file, "", "");
    }
}

#[test]
fn options_name_or_number_columns() {
    let table = "t,Object,Sent\n1,a,5\n2,b,7\n3,a,5\n";
    assert_reads(table, "object", "SENT");
    assert_reads(table, "2", "3");
    assert_reads("1,a,5\n2,b,7\n3,a,5\n", "2", "3");
    assert_reads("1  5 a x\n2  7 b y z\n3 5 a\n", "3", "2");
    assert_eq!(read_with(table.as_bytes(), "2", "").unwrap().requests.len(), 3);
    assert_reads("#t,id,n\n1,a,5\n2,b,7\n3,a,5\n", "id", "n");
    assert_reads("#Version: 1\n#Fields: t id n\n1 a 5\n2 b 7\n3 a 5\n", "2", "3");
    assert_eq!(read_with(&b"url\n/a b\n/a,c\n/a b\n"[..], "url", "").unwrap().keys, 2);
    let json = r#"{"n":5,"request":{"uri":"a"}}
        {"request":{"uri":"b"},"n":7}
        {"n":5,"request":{"uri":"a"}}"#;
    assert_reads(json, "request.URI", "n");
    assert_reads(json, "2", "1");
}

#[test]
fn a_row_with_status_206_or_304_keeps_its_keys_size() {
    assert_reads("url,Status,bytes\na,200,5\nb,404,7\na,304,0\n", "", "");
    assert_reads("url,status,bytes\na,200.0,5\nb,,7\na,304.0,0\n", "", "");
    let json = r#"{"url": "a", "size": 5, "status": 200}
        {"url": "b", "size": 7, "status": 206}
        {"url": "a", "size": 2, "status": 206}"#;
    assert_reads(json, "", "");
}

#[test]
fn a_refusal_names_its_cause() {
    let table = "t,id,n\n1,a,5\n";
    for (file, key, size, cause) in [
        (table, "", "", r#"with --key; the columns are 1 "t", 2 "id", 3 "n""#),
        (table, "uri", "", r#"no column is called "uri"; the columns are 1 "t""#),
        (table, "id", "4", "there is no column 4"),
        (table, "n", "3", "both the key and the size"),
        ("t,url,URL\n1,a,b\n", "", "", r#"several columns are called "url""#),
        (r#"{"t": 1, "a": {"b": 2}}"#, "", "", r#"the columns are 1 "t", 2 "a.b""#),
        (r#"[{"key": "a", "size": 5}]"#, "", "", "not with one object on each line"),
        (r#"::1 - - [now] "GET / HTTP/1.1" 200 5"#, "7", "", "needs no --key"),
        ("BZh91AY&SY", "", "", "bzip2"),
    ] {
        let error = read_with(file.as_bytes(), key, size).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_bad_row_costs_only_itself() {
    let trace = read(b"n,key,size,x\n1,c,9,\"x\n2,a,5,x\n3,b,7,\"x\"\n4,c,1,234,x\n5,c\n6,a,5,x\n");
    assert_eq!(pairs(&trace), EXPECTED);
    assert_eq!(
        trace.problems,
        [
            "line 2: a quote is not closed",
            "line 5: expected 4 fields, but \"4,c,1,234,x\" has 5",
            "line 6: expected 4 fields, but \"5,c\" has 2",
        ]
    );
}

#[test]
fn json_lines_are_read_by_their_names() {
    let trace = read(
        br#"{"URL": "/a", "Bytes": 5}
        {"bytes": "7", "url": 18446744073709551616, "tags": [1]}
        {"message": "started"}
        {"url": "/c", "bytes": -1}
        {"url": "/c",
        {"url": "\/\u0061", "bytes": null}
        {"url": 18446744073709551617, "bytes": 9.0}"#,
    );
    assert_eq!(pairs(&trace), [(0, 5), (1, 7), (0, 5), (2, 9)]);
    assert_eq!(trace.bad_lines, 3);
    for (problem, cause) in trace.problems.iter().zip(["no field", "\"-1\"", "not a JSON object"]) {
        assert!(problem.contains(cause), "{problem}");
    }
}

#[test]
fn a_valid_plain_file_is_plain_whatever_it_resembles() {
    let trace = read(b"size,key\n5,1\n7,2\n");
    assert_eq!(pairs(&trace), [(0, 1), (1, 2)]);
    assert!(has_note(&trace, "give --key 2 --size 1"), "{:?}", trace.notes);
    assert_eq!(pairs(&read(b"{\"id\":1}\n{\"id\":2}\n")), [(0, 1), (1, 1)]);
}

#[test]
fn one_bad_line_does_not_change_how_a_plain_file_is_read() {
    for file in ["url,length\na,5\nb,7\nc,-1\na,5\n", "size,key\na,5\nb,7\nc,-1\na,5\n"] {
        let trace = read(file.as_bytes());
        assert_eq!((pairs(&trace), trace.bad_lines), (EXPECTED.into(), 1), "{file}");
    }
}

#[test]
fn a_row_of_totals_is_pointed_out() {
    assert!(has_note(&read(b"a,5\nb,7\nTotal,12\n"), "looks like a total"));
    assert!(!has_note(&read(b"total,5\nb,7\ntotal,5\n"), "looks like a total"));
}

#[test]
fn a_long_line_is_refused_and_an_endless_one_ends_the_reading() {
    let line = |length| "x".repeat(length);
    let file = format!("a\n{}\n{}\na\n", line(MAX_LINE), line(MAX_LINE + 1));
    let trace = read_with(file.as_bytes().chain(io::repeat(0)), "", "").unwrap();
    assert_eq!(pairs(&trace), [(0, 1), (1, 1), (0, 1)]);
    assert_eq!(trace.problems[0], "line 3: it is longer than the limit of 1 MiB");
    assert!(trace.problems[1].starts_with("line 5") && trace.problems[1].contains("stopped"));
}

#[test]
fn a_carriage_return_ends_a_line() {
    let file = format!("{}\r", "x".repeat(999)).repeat(2000);
    assert_eq!(read(file.as_bytes()).requests.len(), 2000);
    assert_eq!(read(b"a\r\r\nb\r\rc\r\n\r\n,1").problems, ["line 6: the key is missing"]);
}

#[test]
fn gzip_is_recognised_when_it_arrives_in_pieces() {
    let archive = gzip(b"a 5\nb 7\na 5\n");
    assert_eq!(pairs(&read_with(archive[..1].chain(&archive[1..]), "", "").unwrap()), EXPECTED);
}

#[test]
fn bad_lines_past_the_list_are_only_counted() {
    let trace = read("a 1\nb -1\n".repeat(500).as_bytes());
    assert_eq!((trace.problems.len(), trace.bad_lines), (LISTED_PROBLEMS, 500));
}

#[test]
fn sizes_past_32_bits_are_kept() {
    let trace = read(b"block\n1\n2 4294967295\n3 5000000000\n4 6\n5\n");
    assert_eq!(pairs(&trace), [(0, 1), (1, 4_294_967_295), (2, 5_000_000_000), (3, 6), (4, 1)]);
}
