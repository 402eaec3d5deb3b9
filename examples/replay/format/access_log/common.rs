//! The Common and the Combined Log Format, which nginx and Apache write:
//! `[vhost] client ident user [time] "GET /target HTTP/1.1" status size ...`.

use std::net::IpAddr;

use super::entry::{Entry, Record, Request, Sent, parse_status};
use super::expected;
use super::words::{Words, split_once};
use crate::trace::plain::is_number;

/// A line up to its status. Envoy's lines start in the same way, and go on differently.
pub struct Head<'a> {
    prefix: &'a [u8],
    time: &'a [u8],
    pub request: &'a [u8],
    pub status: Option<u16>,
    pub tail: Words<'a>,
}

pub fn resembles(line: &[u8]) -> bool {
    Head::parse(line).is_some_and(|head| !head.has_envoys_marks())
}

pub fn parse(line: &[u8]) -> Result<Record, String> {
    let refusal = || expected("[time] \"request\" status size", line);
    let mut head = Head::parse(line).ok_or_else(refusal)?;
    if head.has_envoys_marks() {
        return Err("it resembles Envoy's format, in which no size follows the status".into());
    }
    let sent = Sent::parse(head.tail.next().ok_or_else(refusal)?)?;
    let request = Request::from_line(head.request, head.virtual_host().unwrap_or_default());
    Ok(Record::Entry(Entry { request, status: head.status, sent }))
}

impl<'a> Head<'a> {
    pub fn parse(line: &'a [u8]) -> Option<Self> {
        let (before, rest) = split_once(line, b"] \"")?;
        let bracket = before.iter().rposition(|&byte| byte == b'[')?;
        let (prefix, time) = (before[..bracket].trim_ascii(), &before[bracket + 1..]);
        // Not every server escapes quotes, so the request ends at one that a status follows.
        let mut escaped = false;
        for (index, &byte) in rest.iter().enumerate() {
            if byte == b'"' && !escaped && rest.get(index + 1) == Some(&b' ') {
                let mut tail = Words::new(&rest[index + 1..]);
                if let Some(Ok(status)) =
                    tail.next().filter(|word| is_number(word)).map(parse_status)
                {
                    return Some(Head { prefix, time, request: &rest[..index], status, tail });
                }
            }
            escaped = byte == b'\\' && !escaped;
        }
        None
    }

    /// Whether the word after the status may be Envoy's flags or its count of bytes received.
    /// Envoy names no client, and writes its times as `2026-01-01T00:00:00.000Z`.
    pub fn has_envoys_marks(&self) -> bool {
        let mut tail = self.tail;
        let (Some(first), Some(second)) = (tail.next(), tail.next()) else { return false };
        let has_its_time = self.time.ends_with(b"Z");
        !self.names_client()
            && match (is_number(first), is_number(second)) {
                (true, true) | (false, false) => has_its_time,
                (false, true) => has_its_time || self.prefix.is_empty() && tail.any(is_number),
                (true, false) => false,
            }
    }

    fn names_client(&self) -> bool {
        self.words_before_user().next() == Some(b"-") || Words::new(self.prefix).any(is_address)
    }

    /// From right to left.
    fn words_before_user(&self) -> impl Iterator<Item = &'a [u8]> {
        self.prefix.rsplit(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).skip(1)
    }

    /// Finds `name` or `name:port` before the client's address. A proxy's address, a user name
    /// with spaces or a syslog tag can also put a word there, and is no host.
    fn virtual_host(&self) -> Option<&'a [u8]> {
        let mut words = self.words_before_user();
        let (ident, _client, host) = (words.next()?, words.next()?, words.next()?);
        let text = std::str::from_utf8(host).ok()?;
        let name = match text.rsplit_once(':') {
            Some((name, port)) if is_number(port.as_bytes()) => name,
            _ => text,
        };
        let is_name =
            name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_*".contains(&byte));
        (ident == b"-" && is_name && name != "-" && !is_address(host)).then_some(host)
    }
}

fn is_address(word: &[u8]) -> bool {
    std::str::from_utf8(word).is_ok_and(|text| text.parse::<IpAddr>().is_ok())
}
