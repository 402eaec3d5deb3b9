//! Turns a stream of bytes into lines: it decompresses, decodes, and limits a line's length.

use std::collections::VecDeque;
use std::fmt;
use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

/// A longer line is refused, and is never held in memory.
pub const MAX_LINE: usize = 1 << 20;

/// How far the end of a refused line is looked for, since the input may have no end.
const MAX_SEARCH: usize = 16 << 20;

const PROGRESS_LINES: usize = 1 << 16;

/// Containers that are recognised only to be named: the offset of the mark, the mark, the name.
const UNSUPPORTED: [(usize, &[u8], &str); 4] = [
    (0, b"\x28\xb5\x2f\xfd", "compressed with zstd; pipe it through zstdcat"),
    (0, b"\xfd7zXZ\0", "compressed with xz; pipe it through xzcat"),
    (4, b"1AY&SY", "compressed with bzip2; pipe it through bzcat"),
    (0, b"PK\x03\x04", "a zip archive or a workbook; unpack it, or save it as CSV"),
];

/// A line that is not blank, without its line break.
pub struct Line {
    pub number: usize,
    pub text: Result<Vec<u8>, Unreadable>,
}

pub enum Unreadable {
    TooLong,
    Endless,
    Failed(io::Error),
}

impl fmt::Display for Unreadable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (limit, search) = (MAX_LINE >> 20, MAX_SEARCH >> 20);
        match self {
            Self::TooLong => write!(f, "it is longer than the limit of {limit} MiB"),
            Self::Endless => write!(
                f,
                "it is longer than the limit of {limit} MiB, and reading stopped after {search} \
                 MiB with no line break"
            ),
            Self::Failed(error) => write!(f, "the file cannot be read from here on: {error}"),
        }
    }
}

/// A line ends at LF, at CR, or at both.
pub struct Lines<'a> {
    /// `None` once the input has ended or failed.
    input: Option<BufReader<Box<dyn Read + 'a>>>,
    returned: VecDeque<Line>,
    number: usize,
    after_cr: bool,
    /// The blank lines since a CR. They count only if text follows, so CR CR LF is one break.
    pending_blanks: usize,
    progress: Box<dyn FnMut(usize) + 'a>,
    next_progress: usize,
}

impl<'a> Lines<'a> {
    /// `progress` is called now and then with the number of lines so far.
    pub fn new(input: impl Read + 'a, progress: impl FnMut(usize) + 'a) -> io::Result<Self> {
        Ok(Lines {
            input: Some(BufReader::new(decode(input)?)),
            returned: VecDeque::new(),
            number: 0,
            after_cr: false,
            pending_blanks: 0,
            progress: Box::new(progress),
            next_progress: PROGRESS_LINES,
        })
    }

    /// Makes `lines` the next to be read.
    pub fn put_back(&mut self, lines: Vec<Line>) {
        lines.into_iter().rev().for_each(|line| self.returned.push_front(line));
    }
}

impl Iterator for Lines<'_> {
    type Item = Line;

    fn next(&mut self) -> Option<Line> {
        if let Some(line) = self.returned.pop_front() {
            return Some(line);
        }
        loop {
            let (mut text, line_break) = read_line(self.input.as_mut()?);
            if line_break.is_none() {
                self.input = None;
            }
            if let Ok(text) = &mut text {
                // Concatenated files have a mark at the start of each part.
                const MARK: &[u8] = "\u{feff}".as_bytes();
                text.drain(..if text.starts_with(MARK) { MARK.len() } else { 0 });
            }
            let blank = text.as_ref().is_ok_and(|text| text.trim_ascii().is_empty());
            let after_cr = std::mem::replace(&mut self.after_cr, line_break == Some(b'\r'));
            if blank && after_cr {
                self.pending_blanks = if self.after_cr { self.pending_blanks + 1 } else { 0 };
                continue;
            }
            self.number += 1 + std::mem::take(&mut self.pending_blanks);
            if self.number >= self.next_progress {
                self.next_progress = self.number + PROGRESS_LINES;
                (self.progress)(self.number);
            }
            if !blank {
                return Some(Line { number: self.number, text });
            }
        }
    }
}

fn decode<'a>(mut input: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    // A pipe may deliver the first bytes one at a time.
    let mut start = Vec::new();
    input.by_ref().take(10).read_to_end(&mut start)?;
    for (offset, mark, name) in UNSUPPORTED {
        if start.get(offset..).is_some_and(|bytes| bytes.starts_with(mark)) {
            return Err(io::Error::other(format!("it is {name}")));
        }
    }
    let gzipped = start.starts_with(&[0x1f, 0x8b]);
    let input = Cursor::new(start).chain(input);
    let bytes: Box<dyn Read> =
        if gzipped { Box::new(MultiGzDecoder::new(input)) } else { Box::new(input) };
    // UTF-16 is decoded if it has a byte-order mark. Anything else is taken as bytes.
    Ok(Box::new(DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(bytes)))
}

/// Returns a line and the byte that ended it. There is no such byte if reading cannot go on.
fn read_line(input: &mut impl BufRead) -> (Result<Vec<u8>, Unreadable>, Option<u8>) {
    let (mut text, mut length) = (Vec::new(), 0);
    loop {
        let buffer = match input.fill_buf() {
            Ok(buffer) => buffer,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            Err(error) => return (Err(Unreadable::Failed(error)), None),
        };
        let end = buffer.iter().position(|&byte| byte == b'\n' || byte == b'\r');
        let (taken, line_break) = (end.unwrap_or(buffer.len()), end.map(|end| buffer[end]));
        length += taken;
        if length <= MAX_LINE {
            text.extend_from_slice(&buffer[..taken]);
        } else if length > MAX_SEARCH {
            return (Err(Unreadable::Endless), None);
        }
        let ended = line_break.is_some() || buffer.is_empty();
        input.consume(taken + usize::from(line_break.is_some()));
        if ended {
            let text = if length <= MAX_LINE { Ok(text) } else { Err(Unreadable::TooLong) };
            return (text, line_break);
        }
    }
}
