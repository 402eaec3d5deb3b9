//! Collects what the reader of a format finds: requests, notes and bad lines.

use super::Trace;
use super::keys::KeyNumbers;
use super::lines::{Line, Unreadable};
use super::packed::PackedRequests;

/// How many bad lines are listed. The rest are only counted.
pub const LISTED_PROBLEMS: usize = 50;

#[derive(Default)]
pub struct Recorder {
    trace: Trace<PackedRequests>,
    numbers: KeyNumbers,
    /// Each key's latest size, by its number. It is empty until a line gives a size.
    latest_sizes: Vec<usize>,
    without_size: usize,
    /// Whether the latest key looks like the label of a spreadsheet's sum.
    ends_in_total: bool,
}

impl Recorder {
    /// A request without a size gets its key's latest, or 1.
    pub fn request(&mut self, key: &[u8], size: Option<usize>) -> Result<(), String> {
        if key.is_empty() {
            return Err("the key is missing".into());
        }
        let number = self.numbers.get_or_insert(key).ok_or("there are over 4 billion keys")?;
        let index = number as usize;
        self.ends_in_total = index == self.trace.keys && key.eq_ignore_ascii_case(b"total");
        self.trace.keys = self.trace.keys.max(index + 1);
        match size {
            Some(size) => {
                self.trace.sized = true;
                self.latest_sizes.resize(self.trace.keys, 1);
                self.latest_sizes[index] = size.max(1);
            }
            None => self.without_size += 1,
        }
        self.push(number);
        Ok(())
    }

    /// Adds a request with its key's latest size. Returns `false`, and adds nothing, for a new key.
    pub fn repeat(&mut self, key: &[u8]) -> bool {
        let Some(number) = self.numbers.get(key) else { return false };
        self.ends_in_total = false;
        self.push(number);
        true
    }

    fn push(&mut self, number: u32) {
        let size = self.latest_sizes.get(number as usize).copied().unwrap_or(1);
        self.trace.requests.push(number, size);
    }

    pub fn keys(&self) -> usize {
        self.trace.keys
    }

    /// Takes back the first request, which must have no size and a key that did not appear again.
    pub fn finish_without_first(mut self) -> Trace<PackedRequests> {
        self.trace.requests.remove_first();
        self.trace.keys -= 1;
        self.without_size -= 1;
        self.finish()
    }

    pub fn note(&mut self, note: String) {
        self.trace.notes.push(note);
    }

    pub fn note_header(&mut self, header: &[u8]) {
        self.note(format!("took {:?} for a header", show(header)));
    }

    /// Gives the line's text to `read`, and counts the line as bad if that fails.
    pub fn read_line(
        &mut self,
        line: &Line,
        read: impl FnOnce(&[u8], &mut Self) -> Result<(), String>,
    ) {
        let outcome = match &line.text {
            Ok(text) => read(text, self),
            Err(unreadable) => Err(unreadable.to_string()),
        };
        let Err(cause) = outcome else { return };
        self.trace.bad_lines += 1;
        // The user has to learn that the rest was not read, however many lines were bad before.
        let ends_input = matches!(line.text, Err(Unreadable::Endless | Unreadable::Failed(_)));
        if self.trace.problems.len() < LISTED_PROBLEMS || ends_input {
            self.trace.problems.push(format!("line {}: {cause}", line.number));
        }
    }

    pub fn finish(mut self) -> Trace<PackedRequests> {
        if self.trace.sized && self.ends_in_total {
            self.note("the last line looks like a total, but was replayed as a request".into());
        }
        if self.trace.sized && self.without_size > 0 {
            let count = self.without_size;
            self.note(format!("{count} lines have no size, and get their key's last, or 1"));
        }
        self.trace
    }
}

/// The start of some input, for a message.
pub fn show(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes.trim_ascii()).chars().take(60).collect()
}
