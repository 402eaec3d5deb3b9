//! Envoy's default format: `[time] "GET /target HTTP/1.1" status flags received sent duration
//! upstream-time "forwarded-for" "agent" "id" "host" "upstream"`. Istio's default adds
//! `details termination "failure"` after the flags, and more words at the end.

use super::common::Head;
use super::entry::{Entry, Record, Request, Sent};
use super::expected;
use super::words::{Words, split_once};
use crate::trace::plain::is_number;

pub fn resembles(line: &[u8]) -> bool {
    Head::parse(line).is_some_and(|head| head.has_envoys_marks() || entry(head).is_ok())
}

pub fn parse(line: &[u8]) -> Result<Record, String> {
    match Head::parse(line) {
        Some(head) => entry(head).map(Record::Entry).map_err(|cause| {
            format!("it is not in Envoy's default format: {cause}; --key and --size read columns")
        }),
        None if is_message(line) => Ok(Record::Message),
        None => Err(expected("[time] \"request\" status", line)),
    }
}

fn entry(Head { request, status, mut tail, .. }: Head<'_>) -> Result<Entry, String> {
    let is_flags = |word: &[u8]| word == b"-" || word[0].is_ascii_uppercase();
    tail.expect("the response flags", is_flags)?;
    let mut tail = after_istios_details(tail).unwrap_or(tail);
    tail.expect("the bytes received", is_number)?;
    let sent = Sent::parse(tail.expect("the bytes sent", is_number)?)?;
    let is_time = |word: &[u8]| word == b"-" || is_number(word);
    tail.expect("the duration", is_time)?;
    tail.expect("the upstream's time", is_time)?;
    let host = host(tail.rest())
        .ok_or_else(|| expected("five quoted fields, with the host in the fourth", tail.rest()))?;
    Ok(Entry { request: Request::from_line(request, host), status, sent })
}

fn after_istios_details(mut words: Words<'_>) -> Option<Words<'_>> {
    let (details, _termination) = (words.next()?, words.next()?);
    let (_failure, rest) = split_once(words.rest().strip_prefix(b"\"")?, b"\" ")?;
    (!is_number(details)).then(|| Words::new(rest))
}

/// Envoy does not escape quotes, so only a quote, a space and a quote end a field.
fn host(fields: &[u8]) -> Option<&[u8]> {
    const BETWEEN: &[u8] = b"\" \"";
    let mut rest = fields.strip_prefix(b"\"")?;
    for _ in 0..3 {
        rest = split_once(rest, BETWEEN)?.1;
    }
    let (host, upstream) = split_once(rest, BETWEEN)?;
    let (_, after) = split_once(upstream, b"\"")?;
    (!after.starts_with(b" \"") && !host.contains(&b' ')).then_some(host)
}

/// Envoy's own log has lines such as `[time][thread][info][main] starting`.
fn is_message(line: &[u8]) -> bool {
    let thread = split_once(line, b"][").and_then(|(_, rest)| split_once(rest, b"]["));
    thread.is_some_and(|(thread, _)| is_number(thread))
}
