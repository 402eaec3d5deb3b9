//! Caddy's log: a JSON object on each line, perhaps after a syslog header. In its console format,
//! the time, the level, the logger and the message stand before the object, between tabs.

use serde_json::Value;

use super::entry::{Entry, Record, Request, Sent, parse_status};
use crate::format::json::{self, Object, text_of};

/// The start of the names of the loggers for requests.
const LOGGER: &str = "http.log.access";

pub fn resembles(line: &[u8]) -> bool {
    matches!(access(line), Ok(Some(_)))
}

pub fn parse(line: &[u8]) -> Result<Record, String> {
    let Some(object) = access(line)? else { return Ok(Record::Message) };
    let text = |path| match json::field(&object, path) {
        Some(value @ (Value::String(_) | Value::Number(_))) => Ok(text_of(value)),
        Some(_) => Err(format!("the field {path:?} is not a string or a number")),
        None => Err(format!("it has no field {path:?}, which Caddy's default format has")),
    };
    let (method, host) = (text("request.method")?, text("request.host")?);
    Ok(Record::Entry(Entry {
        request: Request::new(method.as_bytes(), host.as_bytes(), text("request.uri")?.as_bytes()),
        status: parse_status(text("status")?.as_bytes())?,
        sent: Sent::parse(text("size")?.as_bytes())?,
    }))
}

/// Returns the fields of a request, or `None` for another logger's line. The error logger also
/// describes requests, which the access logger then repeats.
fn access(line: &[u8]) -> Result<Option<Object>, String> {
    let brace = line.iter().position(|&byte| byte == b'{');
    let (prefix, fields) = line.split_at(brace.unwrap_or(line.len()));
    let mut columns = prefix.split(|&byte| byte == b'\t').skip(1);
    if let (Some(_level), Some(logger)) = (columns.next(), columns.next()) {
        return logger.starts_with(LOGGER.as_bytes()).then(|| json::parse(fields)).transpose();
    }
    let object = json::parse(if brace.is_some() { fields } else { line })?;
    match object.get("logger").and_then(Value::as_str) {
        Some(logger) => Ok(logger.starts_with(LOGGER).then_some(object)),
        None if object.contains_key("msg") && !object.contains_key("request") => Ok(None),
        None => Err("it has no field \"logger\", which Caddy's default format has".into()),
    }
}
