//! What HAProxy writes with `option httplog` or `option httpslog`, after any syslog header:
//! `client:port [time] frontend backend/server timers status bytes cookie cookie state
//! connections queues {headers} {headers} "GET /target HTTP/1.1" ...`.
//!
//! The log does not say which headers were captured, so none of them is taken for the host.

use super::entry::{Entry, Record, Request, Sent, parse_status};
use super::expected;
use super::words::{Words, split_once};
use crate::trace::plain::is_number;

/// How the reports on proxies, servers and the process itself begin.
const MESSAGES: [&str; 12] = [
    "[NOTICE]",
    "[WARNING]",
    "[ALERT]",
    "Proxy ",
    "proxy ",
    "backend ",
    "Server ",
    "Backup Server ",
    "Health check ",
    "Agent check ",
    "Stopping ",
    "Pausing ",
];

/// All that HAProxy logs of a request if no format is set.
const CONNECTION: &[u8] = b"Connect from ";

const NO_REQUESTS: &str = "which names no requests; set `option httplog`";

pub fn resembles(line: &[u8]) -> bool {
    after_time(line).is_some() || without_syslog_header(line).starts_with(CONNECTION)
}

pub fn parse(line: &[u8]) -> Result<Record, String> {
    let Some(mut words) = after_time(line) else {
        return match without_syslog_header(line) {
            text if MESSAGES.iter().any(|start| text.starts_with(start.as_bytes())) => {
                Ok(Record::Message)
            }
            text if text.starts_with(CONNECTION) => {
                Err(format!("it is in HAProxy's connection format, {NO_REQUESTS}"))
            }
            text => Err(expected("client:port [time]", text)),
        };
    };
    // A connection that fails is logged as `frontend/listener: SSL handshake failure`.
    if words.next().is_some_and(|frontend| frontend.contains(&b'/') && frontend.ends_with(b":")) {
        return Ok(Record::Message);
    }
    if { words }.nth(1).is_some_and(are_numbers(3)) {
        return Err(format!("it is in HAProxy's TCP format, {NO_REQUESTS}"));
    }
    entry(words)
        .map(Record::Entry)
        .map_err(|cause| format!("it is not in HAProxy's HTTP format: {cause}"))
}

/// HAProxy logs the host of an HTTP/2 request, and not that of an HTTP/1 request. If the sample
/// names just one, the two kinds are for the same site.
pub fn sole_host(sample: &[&[u8]]) -> Option<Vec<u8>> {
    let mut hosts = sample.iter().filter_map(|line| match parse(line) {
        Ok(Record::Entry(Entry {
            request: Request::Get { host, .. },
            status: Some(..400),
            ..
        })) if !host.is_empty() => Some(host),
        _ => None,
    });
    hosts.next().filter(|first| hosts.all(|host| host == *first))
}

/// `words` starts after the frontend.
fn entry(mut words: Words<'_>) -> Result<Entry, String> {
    words.expect("backend/server", |word| word.contains(&b'/'))?;
    words.expect("five timers", are_numbers(5))?;
    let status = parse_status(words.next().unwrap_or_default())?;
    let sent = match words.expect("the bytes sent", are_numbers(1))? {
        // With `option logasap`, the line is written before the body is sent.
        [b'+', ..] => Sent::NotLogged,
        bytes => Sent::parse(bytes)?,
    };
    words.expect("the request's cookie", |_| true)?;
    words.expect("the response's cookie", |_| true)?;
    words.expect("a termination state of four characters", |word| word.len() == 4)?;
    words.expect("five counts of connections", are_numbers(5))?;
    words.expect("two lengths of queues", are_numbers(2))?;
    // Quotes within the headers and the request are encoded.
    let is_captured = |text: &[u8]| matches!(text.trim_ascii(), [] | [b'{', .., b'}']);
    let (_, quoted) = split_once(words.rest(), b"\"")
        .filter(|(headers, _)| is_captured(headers))
        .ok_or_else(|| expected("the request in quotes", words.rest()))?;
    let (request, _) = split_once(quoted, b"\"")
        .ok_or("the request is cut off; `len` on the `log` line allows longer lines")?;
    Ok(Entry { request: with_host_from_url(Request::from_line(request, b"")), status, sent })
}

fn with_host_from_url(request: Request) -> Request {
    let Request::Get { target, .. } = &request else { return request };
    let Some((b"http" | b"https", url)) = split_once(target, b"://") else { return request };
    match url.iter().position(|&byte| byte == b'/') {
        Some(slash) => Request::new(b"GET", &url[..slash], &url[slash..]),
        None => Request::new(b"GET", url, b"/"),
    }
}

/// Finds `client:port [01/Jan/2026:00:00:00.000]`, and returns what follows.
fn after_time(line: &[u8]) -> Option<Words<'_>> {
    let (mut words, mut previous) = (Words::new(line), &b""[..]);
    while let Some(word) = words.next() {
        let is_time = matches!(word, [b'[', _, _, b'/', _, _, _, b'/', .., b']']);
        if is_time && previous.contains(&b':') {
            return Some(words);
        }
        previous = word;
    }
    None
}

/// A header ends in `haproxy[pid]:`, or by RFC 5424 in `haproxy pid - -`.
fn without_syslog_header(line: &[u8]) -> &[u8] {
    let after = |mark| Some(split_once(split_once(line, b"haproxy")?.1, mark)?.1);
    let is_raw = MESSAGES.iter().any(|start| line.starts_with(start.as_bytes()));
    if is_raw { line } else { after(b"]: ").or_else(|| after(b" - - ")).unwrap_or(line) }
}

/// A test for `count` numbers between slashes, each of which may have a sign.
fn are_numbers(count: usize) -> impl Fn(&[u8]) -> bool {
    move |word| {
        let mut numbers = word.split(|&byte| byte == b'/');
        numbers.clone().count() == count
            && numbers.all(|number| match number {
                [b'+' | b'-', digits @ ..] | digits => is_number(digits),
            })
    }
}
