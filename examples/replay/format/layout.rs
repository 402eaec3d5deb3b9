//! Works out a table's delimiter and first row from a sample of its lines.

use super::cells::{Splitter, filled_width};
use super::columns::{KEY_NAMES, is_same_name};
use crate::trace::plain::is_number;

/// Of two delimiters that fit equally well, the earlier is taken.
const DELIMITERS: [u8; 5] = *b"\t,;| ";

/// How many lines of titles and comments may stand above a table.
const MAX_PREAMBLE: usize = 20;

pub struct Layout {
    pub delimiter: u8,
    /// Whether a spreadsheet's `sep=` line gave the delimiter.
    pub declared: bool,
    /// The number of lines above the first row, with any `sep=` line and without blank lines.
    pub preamble: usize,
    /// The header, if the table has one.
    pub first_row: Vec<Vec<u8>>,
    /// The rest of the sample.
    pub later_rows: Vec<Vec<Vec<u8>>>,
}

impl Layout {
    pub fn of(sample: &[&[u8]]) -> Layout {
        if let Some(delimiter) = sample.first().and_then(|line| declared_delimiter(line)) {
            let layout = Layout::with(delimiter, &sample[1..]);
            return Layout { declared: true, preamble: layout.preamble + 1, ..layout };
        }
        let layouts = DELIMITERS.into_iter().rev().map(|delimiter| Layout::with(delimiter, sample));
        layouts.max_by_key(Layout::fit).expect("there are delimiters")
    }

    pub fn with(delimiter: u8, sample: &[&[u8]]) -> Layout {
        let mut splitter = Splitter::new(delimiter);
        let mut rows: Vec<_> =
            sample.iter().map(|line| splitter.split(line).unwrap_or_default()).collect();
        let preamble = preamble(&rows);
        let mut later_rows = rows.split_off(preamble);
        let first_row = if later_rows.is_empty() { Vec::new() } else { later_rows.remove(0) };
        Layout { delimiter, declared: false, preamble, first_row, later_rows }
    }

    /// Better layouts compare greater. Spaces also occur within cells, so they come last.
    fn fit(&self) -> impl Ord + use<> {
        let width = self.first_row.len();
        let agrees = |row: &&Vec<Vec<u8>>| row.len() == width || filled_width(row) == width;
        let regular = self.later_rows.iter().filter(agrees).count() * 2 >= self.later_rows.len();
        let splits = filled_width(&self.first_row) > 1;
        let whole_lines = !splits && self.delimiter == DELIMITERS[0];
        (
            splits && regular,
            splits && self.delimiter != b' ',
            splits && names_key(&self.first_row),
            splits || whole_lines && names_key(&self.first_row),
            width,
        )
    }
}

/// The number of rows above the table.
fn preamble(rows: &[Vec<Vec<u8>>]) -> usize {
    let rows = &rows[..rows.len().min(MAX_PREAMBLE + 1)];
    let is_comment = |row: &Vec<Vec<u8>>| row.first().is_some_and(|cell| cell.starts_with(b"#"));
    let has_number = |row: &Vec<Vec<u8>>| row.iter().any(|cell| is_number(cell));
    // Titles are narrower than the header below them.
    let named = rows.iter().position(|row| names_key(row) && !has_number(row)).filter(|&header| {
        let width = filled_width(&rows[header]);
        rows[..header].iter().all(|row| is_comment(row) || filled_width(row) < width)
    });
    let below_titles = rows.iter().position(|row| filled_width(row) > 1 && !is_comment(row));
    named.or(below_titles.filter(|&header| !has_number(&rows[header]))).unwrap_or_else(|| {
        let start =
            rows.iter().position(|row| filled_width(row) > 0 && !is_comment(row)).unwrap_or(0);
        // A header may be written as a comment.
        let is_header = |row| is_comment(row) && row.len() == rows[start].len();
        start - usize::from(rows[..start].last().is_some_and(is_header))
    })
}

fn names_key(row: &[Vec<u8>]) -> bool {
    let is_key = |name: &str| KEY_NAMES.iter().any(|key| is_same_name(name, key));
    row.iter().any(|cell| std::str::from_utf8(cell).is_ok_and(is_key))
}

fn declared_delimiter(line: &[u8]) -> Option<u8> {
    let line = line.strip_prefix(b"\"").and_then(|line| line.strip_suffix(b"\"")).unwrap_or(line);
    let (name, [delimiter, padding @ ..]) = line.split_at_checked(4)? else { return None };
    let is_padding = |byte: &u8| byte == delimiter || *byte == b' ';
    let is_delimiter = delimiter.is_ascii_punctuation() || b" \t".contains(delimiter);
    (name.eq_ignore_ascii_case(b"sep=") && is_delimiter && padding.iter().all(is_padding))
        .then_some(*delimiter)
}
