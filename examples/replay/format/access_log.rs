//! Reads a web server's log in the Common or the Combined Log Format:
//! `[vhost] client ident user [time] "GET /target HTTP/1.1" status size ...`.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::columns::parse_optional_size;
use crate::trace::Trace;
use crate::trace::lines::Lines;
use crate::trace::packed::PackedRequests;
use crate::trace::plain::{check_is_text, is_number};
use crate::trace::recorder::{Recorder, show};

/// Why a sound line is not replayed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Skip {
    OtherMethod,
    OtherStatus,
    SizeUnknown,
    Malformed,
}

impl Skip {
    fn reason(self) -> &'static str {
        match self {
            Skip::OtherMethod => "with a method other than GET",
            Skip::OtherStatus => "with a status other than 2xx or 304",
            Skip::SizeUnknown => "with status 206 or 304 before any full response gave the size",
            Skip::Malformed => "with a malformed request",
        }
    }
}

struct Entry<'a> {
    /// Empty if the log names no virtual hosts.
    host: &'a [u8],
    request: &'a [u8],
    status: &'a [u8],
    size: &'a [u8],
}

pub fn is_entry(line: &[u8]) -> bool {
    Entry::parse(line).is_some()
}

pub fn read(lines: Lines<'_>, mut recorder: Recorder) -> Trace<PackedRequests> {
    let mut skipped = BTreeMap::<Skip, usize>::new();
    for line in lines {
        recorder.read_line(&line, |text, recorder| {
            check_is_text(text)?;
            let entry = Entry::parse(text).ok_or_else(|| {
                format!("expected [time] \"request\" status size, but found {:?}", show(text))
            })?;
            match entry.to_request(parse_optional_size(entry.size)?, recorder) {
                Ok((key, size)) => recorder.request(&key, size)?,
                Err(skip) => *skipped.entry(skip).or_default() += 1,
            }
            Ok(())
        });
    }
    recorder.note("read as a web server's log: successful GETs, by target and size".into());
    if !skipped.is_empty() {
        let reasons: Vec<_> =
            skipped.iter().map(|(skip, count)| format!("{count} {}", skip.reason())).collect();
        let total: usize = skipped.values().sum();
        recorder.note(format!("skipped {total} line(s): {}", reasons.join(", ")));
    }
    recorder.finish()
}

impl<'a> Entry<'a> {
    fn parse(line: &'a [u8]) -> Option<Self> {
        let time_end = line.windows(3).position(|bytes| bytes == b"] \"")?;
        let time_start = line[..time_end].iter().rposition(|&byte| byte == b'[')?;
        let rest = &line[time_end + 3..];
        // Not every server escapes quotes, so the request ends at one that a status follows.
        let mut escaped = false;
        for (index, &byte) in rest.iter().enumerate() {
            if byte == b'"' && !escaped && rest.get(index + 1) == Some(&b' ') {
                let mut after = words(&rest[index + 1..]);
                if let Some(status) = after.next().filter(|word| word.len() == 3 && is_number(word))
                {
                    let host = virtual_host(&line[..time_start]).unwrap_or_default();
                    return Some(Entry {
                        host,
                        request: &rest[..index],
                        status,
                        size: after.next()?,
                    });
                }
            }
            escaped = byte == b'\\' && !escaped;
        }
        None
    }

    /// Returns the key and the size. `sent` is the size of the response's body.
    fn to_request(
        &self,
        sent: Option<usize>,
        recorder: &Recorder,
    ) -> Result<(Vec<u8>, Option<usize>), Skip> {
        let key = [self.host, b" ", self.target_of_get()?].concat();
        let size = match self.status {
            // These use the object, but their size is that of a part of it, or of nothing.
            b"206" | b"304" => Some(recorder.latest_size(&key).ok_or(Skip::SizeUnknown)?),
            // For a body that was not sent, Apache writes a dash and nginx writes 0.
            [b'2', ..] => sent.filter(|&size| size > 0),
            _ => return Err(Skip::OtherStatus),
        };
        Ok((key, size))
    }

    fn target_of_get(&self) -> Result<&'a [u8], Skip> {
        let space = self.request.iter().position(|&byte| byte == b' ').ok_or(Skip::Malformed)?;
        let (method, rest) = (&self.request[..space], &self.request[space + 1..]);
        let target = match rest.iter().rposition(|&byte| byte == b' ') {
            Some(space) if rest[space + 1..].starts_with(b"HTTP/") => rest[..space].trim_ascii(),
            // HTTP/0.9 names no protocol.
            None if rest.starts_with(b"/") => rest,
            _ => return Err(Skip::Malformed),
        };
        let is_method = method.iter().all(|&byte| byte.is_ascii_uppercase() || byte == b'-');
        match method {
            _ if method.is_empty() || !is_method || target.is_empty() => Err(Skip::Malformed),
            b"GET" => Ok(target),
            _ => Err(Skip::OtherMethod),
        }
    }
}

fn words(text: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

/// Finds `name` or `name:port` before the client's address. A proxy's address, a user name with
/// spaces or a syslog tag can also put a word there, and is no host.
fn virtual_host(prefix: &[u8]) -> Option<&[u8]> {
    let mut words = words(prefix).rev().skip(1);
    let (ident, _client, host) = (words.next()?, words.next()?, words.next()?);
    let text = std::str::from_utf8(host).ok()?;
    let name = match text.rsplit_once(':') {
        Some((name, port)) if is_number(port.as_bytes()) => name,
        _ => text,
    };
    let is_name = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_*".contains(&byte));
    (ident == b"-" && is_name && name != "-" && text.parse::<IpAddr>().is_err()).then_some(host)
}
