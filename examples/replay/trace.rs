//! Reads a trace: plain or gzipped text, with a key and an optional size on each line.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::path::Path;

use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::bufread::MultiGzDecoder;

/// What the one column of a file may be headed, in lower case and without punctuation.
const KEY_HEADERS: [&str; 12] = [
    "key", "keys", "cachekey", "id", "objectid", "objid", "object", "url", "path", "name", "item",
    "request",
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Request {
    /// Keys are numbered from 0, in the order in which they first appear.
    pub key: u64,
    /// 1 if the trace has no sizes.
    pub size: usize,
}

#[derive(Debug, Default)]
pub struct Trace {
    pub requests: Vec<Request>,
    pub keys: usize,
    /// Whether any line gave a size.
    pub sized: bool,
    /// What was assumed while reading.
    pub notes: Vec<String>,
    /// Each line that was left out, with its number and the cause.
    pub problems: Vec<String>,
}

impl Trace {
    /// `progress` is called now and then with the number of lines so far.
    pub fn open(path: &Path, progress: impl FnMut(usize)) -> io::Result<Trace> {
        Self::read(BufReader::new(File::open(path)?), progress)
    }

    pub fn read(mut input: impl BufRead, mut progress: impl FnMut(usize)) -> io::Result<Trace> {
        let bytes: Box<dyn io::Read> = if input.fill_buf()?.starts_with(&[0x1f, 0x8b]) {
            Box::new(MultiGzDecoder::new(input))
        } else {
            Box::new(input)
        };
        // UTF-16 is decoded if it has a byte-order mark. Anything else is taken as bytes.
        let text = DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(bytes);
        let mut parser = Parser::default();
        for chunk in BufReader::new(text).split(b'\n') {
            let chunk = match chunk {
                Ok(chunk) => chunk,
                Err(error) if parser.lines == 0 => return Err(error),
                Err(error) => {
                    parser.lines += 1;
                    parser.reject(&format!("the file cannot be read from here on: {error}"));
                    break;
                }
            };
            chunk.trim_ascii_end().split(|&byte| byte == b'\r').for_each(|line| parser.line(line));
            if parser.lines % (1 << 16) == 0 {
                progress(parser.lines);
            }
        }
        Ok(parser.finish())
    }
}

#[derive(Default)]
struct Parser {
    trace: Trace,
    lines: usize,
    /// Whether there has been a line that is not blank.
    started: bool,
    /// Each key's number, and its latest size.
    keys: HashMap<Box<[u8]>, Request>,
    /// The first line, if it is a lone word, which only the rest can show to be a header.
    first_word: Option<String>,
    /// The requests whose keys are not numbers.
    words: usize,
    without_size: usize,
}

impl Parser {
    fn reject(&mut self, cause: &str) {
        self.trace.problems.push(format!("line {}: {cause}", self.lines));
    }

    fn note_header(&mut self, header: &str) {
        self.trace.notes.push(format!("took {header:?} for a header"));
    }

    fn line(&mut self, line: &[u8]) {
        self.lines += 1;
        // Concatenated files have a mark at the start of each part.
        let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
        let fields = match fields(line) {
            Ok(fields) if fields.is_empty() => return,
            Ok(fields) => fields,
            Err(cause) => return self.reject(cause),
        };
        let first = !std::mem::replace(&mut self.started, true);
        if first && is_header(&fields) {
            return self.note_header(&show(line));
        }
        match fields[..] {
            [[], ..] => self.reject("the key is missing"),
            [key] => {
                if first && !is_number(key) {
                    self.first_word = Some(show(key));
                }
                self.request(key, None);
            }
            [key, size] => match parse_size(size) {
                Ok(size) => self.request(key, Some(size)),
                Err(cause) => self.reject(&format!("the size {:?} {cause}", show(size))),
            },
            _ => self.reject(&format!(
                "expected a key and at most a size, but {:?} has {} fields",
                show(line),
                fields.len()
            )),
        }
    }

    fn request(&mut self, key: &[u8], size: Option<usize>) {
        let new = Request { key: self.keys.len() as u64, size: 1 };
        let known = match self.keys.get_mut(key) {
            Some(known) => known,
            None => self.keys.entry(key.into()).or_insert(new),
        };
        known.size = size.unwrap_or(known.size).max(1);
        self.trace.requests.push(*known);
        self.trace.sized |= size.is_some();
        self.without_size += usize::from(size.is_none());
        self.words += usize::from(!is_number(key));
    }

    fn finish(mut self) -> Trace {
        self.trace.keys = self.keys.len();
        // The only word above a column of numbers is a header.
        if let Some(word) =
            self.first_word.take().filter(|_| self.words == 1 && self.keys.len() > 1)
        {
            self.note_header(&word);
            self.trace.requests.remove(0);
            self.trace.requests.iter_mut().for_each(|request| request.key -= 1);
            self.trace.keys -= 1;
            self.without_size -= 1;
        }
        if self.trace.sized && self.without_size > 0 {
            let count = self.without_size;
            self.trace
                .notes
                .push(format!("{count} lines have no size, and get their key's last, or 1"));
        }
        self.trace
    }
}

/// Splits at a run of blanks, or at one comma or semicolon. Double quotes protect a field.
fn fields(line: &[u8]) -> Result<Vec<&[u8]>, &'static str> {
    if line.contains(&0) {
        return Err(
            "it has a zero byte, so this is not text, or is UTF-16 with no byte-order mark",
        );
    }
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

fn is_number(field: &[u8]) -> bool {
    !field.is_empty() && field.iter().all(u8::is_ascii_digit)
}

/// Whether a first line names its columns.
fn is_header(fields: &[&[u8]]) -> bool {
    if let [name] = fields {
        let letters = name.iter().filter(|byte| byte.is_ascii_alphanumeric());
        let name: Vec<u8> = letters.map(u8::to_ascii_lowercase).collect();
        return KEY_HEADERS.iter().any(|header| header.as_bytes() == name);
    }
    !is_number(fields[0]) && !fields[1..].iter().any(|field| field.iter().any(u8::is_ascii_digit))
}

fn parse_size(field: &[u8]) -> Result<usize, &'static str> {
    // Data frames write whole numbers so. More zeros could be thousands.
    let field = field.strip_suffix(b".0").unwrap_or(field);
    let text = std::str::from_utf8(field).ok().filter(|_| is_number(field));
    text.ok_or("is not a whole number of bytes")?.parse().map_err(|_| "is too large")
}

fn show(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes.trim_ascii()).chars().take(60).collect()
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn read(bytes: &[u8]) -> Trace {
        Trace::read(bytes, |_| ()).unwrap()
    }

    fn pairs(trace: &Trace) -> Vec<(u64, usize)> {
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
}
