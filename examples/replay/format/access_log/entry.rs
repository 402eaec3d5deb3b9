//! What a line of an access log says, whichever server wrote it.

use crate::format::columns::parse_optional_size;

pub enum Record {
    Entry(Entry),
    /// Something else that the server writes to the same log, such as that it has started.
    Message,
    /// A line that describes the log itself.
    Directive,
}

pub struct Entry {
    pub request: Request,
    /// `None` if no response was sent.
    pub status: Option<u16>,
    pub sent: Sent,
}

pub enum Request {
    Get {
        /// In lower case, and empty if the line names none.
        host: Vec<u8>,
        target: Vec<u8>,
    },
    OtherMethod,
    Malformed,
}

/// The size of a response.
#[derive(Clone, Copy, PartialEq)]
pub enum Sent {
    Bytes(usize),
    Nothing,
    /// The log's format does not tell.
    NotLogged,
}

impl Request {
    pub fn new(method: &[u8], host: &[u8], target: &[u8]) -> Self {
        let is_method = method.first().is_some_and(u8::is_ascii_uppercase)
            && method.iter().all(|&byte| byte.is_ascii_uppercase() || byte == b'-');
        let host = if is_unset(host) { &[] } else { host };
        match method {
            _ if !is_method || is_unset(target) => Request::Malformed,
            b"GET" => Request::Get { host: host.to_ascii_lowercase(), target: target.into() },
            _ => Request::OtherMethod,
        }
    }

    /// Reads a request line, such as `GET /target HTTP/1.1`.
    pub fn from_line(line: &[u8], host: &[u8]) -> Self {
        let Some(space) = line.iter().position(|&byte| byte == b' ') else {
            return Request::Malformed;
        };
        let (method, rest) = (&line[..space], &line[space + 1..]);
        let target = match rest.iter().rposition(|&byte| byte == b' ') {
            Some(space) if rest[space + 1..].starts_with(b"HTTP/") => rest[..space].trim_ascii(),
            // HTTP/0.9 names no protocol.
            None if rest.starts_with(b"/") => rest,
            _ => return Request::Malformed,
        };
        Request::new(method, host, target)
    }
}

impl Sent {
    /// For a body that was not sent, Apache writes a dash and the others write 0.
    pub fn parse(field: &[u8]) -> Result<Self, String> {
        Ok(parse_optional_size(field)?.filter(|&size| size > 0).map_or(Sent::Nothing, Sent::Bytes))
    }
}

pub fn parse_status(field: &[u8]) -> Result<Option<u16>, String> {
    match field {
        b"-" | b"-1" | b"0" => Ok(None),
        [_, _, _] if field.iter().all(u8::is_ascii_digit) => {
            Ok(Some(field.iter().fold(0, |status, digit| status * 10 + u16::from(digit - b'0'))))
        }
        _ => Err(super::expected("a status of three digits", field)),
    }
}

pub fn is_unset(field: &[u8]) -> bool {
    matches!(field, b"" | b"-")
}
