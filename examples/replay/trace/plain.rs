//! The plain format: a key and an optional size on each line.

use super::Trace;
use super::lines::Lines;
use super::packed::PackedRequests;
use super::recorder::{Recorder, show};

/// What the one column of a file may be headed, in lower case and without punctuation.
const KEY_HEADERS: [&str; 12] = [
    "key", "keys", "cachekey", "id", "objectid", "objid", "object", "url", "path", "name", "item",
    "request",
];

/// A line that is not in the plain format is offered to `rescue`, which says whether it read it.
pub fn read(
    lines: Lines<'_>,
    mut recorder: Recorder,
    mut rescue: impl FnMut(&[u8], &mut Recorder) -> bool,
) -> Trace<PackedRequests> {
    let mut reader = Reader::default();
    for line in lines {
        recorder.read_line(&line, |text, recorder| match reader.line(text, recorder) {
            Err(_) if rescue(text, recorder) => {
                reader.words += 1;
                Ok(())
            }
            outcome => outcome.map(drop),
        });
    }
    // The only word above a column of numbers is a header.
    match reader.first_word.filter(|_| reader.words == 1 && recorder.keys() > 1) {
        Some(word) => {
            recorder.note_header(&word);
            recorder.finish_without_first()
        }
        None => recorder.finish(),
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum LineKind {
    Empty,
    Header,
    Request,
}

#[derive(Default)]
pub struct Reader {
    /// Whether there has been a line that is not blank.
    started: bool,
    /// The first line, if it is a lone word, which only the rest can show to be a header.
    first_word: Option<Vec<u8>>,
    /// The requests whose keys are not numbers.
    words: usize,
}

impl Reader {
    pub fn line(&mut self, line: &[u8], recorder: &mut Recorder) -> Result<LineKind, String> {
        let fields = fields(line)?;
        if fields.is_empty() {
            return Ok(LineKind::Empty);
        }
        let first = !std::mem::replace(&mut self.started, true);
        if first && is_header(&fields) {
            recorder.note_header(line);
            return Ok(LineKind::Header);
        }
        let (key, size) = match fields[..] {
            [key @ [], ..] | [key] => (key, None),
            [key, size] => (key, Some(parse_size(size)?)),
            _ => {
                let (line, count) = (show(line), fields.len());
                return Err(format!(
                    "expected a key and at most a size, but {line:?} has {count} fields"
                ));
            }
        };
        recorder.request(key, size)?;
        if !is_number(key) {
            self.words += 1;
            if first && size.is_none() {
                self.first_word = Some(key.into());
            }
        }
        Ok(LineKind::Request)
    }
}

pub fn check_is_text(line: &[u8]) -> Result<(), &'static str> {
    if line.contains(&0) {
        return Err(
            "it has a zero byte, so this is not text, or is UTF-16 with no byte-order mark",
        );
    }
    Ok(())
}

/// Splits at a run of blanks, or at one comma or semicolon. Double quotes protect a field.
fn fields(line: &[u8]) -> Result<Vec<&[u8]>, &'static str> {
    check_is_text(line)?;
    let (mut fields, mut rest) = (Vec::new(), line.trim_ascii());
    while !rest.is_empty() {
        let (field, after) = if let Some(quoted) = rest.strip_prefix(b"\"") {
            let end =
                quoted.iter().position(|&byte| byte == b'"').ok_or("a quote is not closed")?;
            (quoted[..end].trim_ascii(), &quoted[end + 1..])
        } else {
            rest.split_at(
                rest.iter().position(|byte| b" \t,;".contains(byte)).unwrap_or(rest.len()),
            )
        };
        fields.push(field);
        rest = match after.trim_ascii_start() {
            [b',' | b';', after @ ..] => after.trim_ascii_start(),
            after => after,
        };
    }
    // Spreadsheets pad rows with empty cells.
    fields.truncate(fields.iter().rposition(|field| !field.is_empty()).map_or(0, |last| last + 1));
    Ok(fields)
}

pub fn is_number(field: &[u8]) -> bool {
    !field.is_empty() && field.iter().all(u8::is_ascii_digit)
}

/// Whether a first line names its columns.
pub fn is_header(fields: &[&[u8]]) -> bool {
    if let [name] = fields {
        let letters = name.iter().filter(|byte| byte.is_ascii_alphanumeric());
        let name: Vec<u8> = letters.map(u8::to_ascii_lowercase).collect();
        return KEY_HEADERS.iter().any(|header| header.as_bytes() == name);
    }
    !is_number(fields[0]) && !fields[1..].iter().any(|field| field.iter().any(u8::is_ascii_digit))
}

pub fn parse_size(field: &[u8]) -> Result<usize, String> {
    let refuse = |cause| format!("the size {:?} {cause}", show(field));
    // Data frames write whole numbers so. More zeros could be thousands.
    let digits = field.strip_suffix(b".0").unwrap_or(field);
    let text = std::str::from_utf8(digits).ok().filter(|_| is_number(digits));
    let text = text.ok_or_else(|| refuse("is not a whole number of bytes"))?;
    text.parse().map_err(|_| refuse("is too large"))
}
