//! Reads a delimited table with any number of columns.

use std::ops::RangeInclusive;

use super::cells::{Splitter, filled_width};
use super::columns::{
    Column, KEY_NAMES, Positions, Selection, is_same_name, parse_optional_size, record_row,
};
use super::layout::Layout;
use crate::trace::Trace;
use crate::trace::lines::{Line, Lines, MAX_LINE};
use crate::trace::packed::PackedRequests;
use crate::trace::plain::{self, check_is_text};
use crate::trace::recorder::{Recorder, show};

/// How many lines one row may span, when a quoted cell has line breaks.
const MAX_ROW_LINES: usize = 100;

pub struct Table {
    splitter: Splitter,
    delimiter: u8,
    declared: bool,
    preamble: usize,
    header: Option<Vec<Vec<u8>>>,
    positions: Positions,
    /// How many cells a row may have. In a row with another number, the columns may have shifted.
    widths: RangeInclusive<usize>,
}

impl Table {
    pub fn new(layout: &Layout, selection: &Selection) -> Result<Table, String> {
        let &Layout { delimiter, declared, preamble, ref first_row, .. } = layout;
        let width = filled_width(first_row);
        let positions = match selection.locate(&names(first_row)) {
            Err(_) if declared && !selection.is_given() && width <= 2 => {
                Positions { key: 0, size: (width == 2).then_some(1), status: None }
            }
            located => located?,
        };
        let header = has_header(layout, selection, positions).then(|| first_row.clone());
        let needed = positions.size.unwrap_or(0).max(positions.key) + 1;
        let widths = match header {
            // Such a log often ends its lines with free text.
            None if delimiter == b' ' => needed..=usize::MAX,
            _ => width.max(needed)..=first_row.len(),
        };
        let splitter = Splitter::new(delimiter);
        Ok(Table { splitter, delimiter, declared, preamble, header, positions, widths })
    }

    /// Whether the plain format takes the same columns for the key and the size.
    pub fn matches_plain(&self) -> bool {
        self.is_key_and_one_more() && self.positions.size == Some(1)
    }

    /// Whether the table has the shape of a plain file with sizes.
    pub fn is_key_and_one_more(&self) -> bool {
        self.positions.key == 0
            && self.preamble == 0
            && *self.widths.start() == 2
            && self.delimiter != b'|'
    }

    /// How many rows of the sample have the right number of cells, and no bad size.
    pub fn sound_rows(&self, layout: &Layout) -> usize {
        layout
            .later_rows
            .iter()
            .filter(|row| self.has_valid_width(row) && self.size(row).is_ok())
            .count()
    }

    /// The options that select this table's columns.
    pub fn options(&self) -> String {
        let size = self.positions.size.map(|size| format!(" --size {}", size + 1));
        format!("--key {}{}", self.positions.key + 1, size.unwrap_or_default())
    }

    pub fn read(mut self, mut lines: Lines<'_>, mut recorder: Recorder) -> Trace<PackedRequests> {
        let (mut above, mut seen) = (self.preamble + usize::from(self.header.is_some()), 0);
        while above > 0 {
            let Some(line) = lines.next() else { break };
            recorder.read_line(&line, |text, recorder| {
                if seen == self.preamble {
                    recorder.note_header(text);
                } else if seen > 0 || !self.declared {
                    recorder.note(format!("skipped {:?} above the table", show(text)));
                }
                (above, seen) = (above - 1, seen + 1);
                Ok(())
            });
        }
        recorder.note(self.positions.describe(&names(self.header.as_deref().unwrap_or(&[]))));
        while let Some(line) = lines.next() {
            recorder.read_line(&line, |text, recorder| {
                check_is_text(text)?;
                let cells = self.splitter.split(text).or_else(|| self.join(text, &mut lines));
                self.record(&cells.ok_or("a quote is not closed")?, text, recorder)
            });
        }
        recorder.finish()
    }

    /// Reads a row that lies on one line.
    pub fn row(&mut self, text: &[u8], recorder: &mut Recorder) -> Result<(), String> {
        check_is_text(text)?;
        let cells = self.splitter.split(text).ok_or("a quote is not closed")?;
        self.record(&cells, text, recorder)
    }

    /// Completes a row whose first line ends within quotes. If the next lines do not make a sound
    /// row of it, they are put back, so that a stray quote costs only its own line.
    fn join(&mut self, first: &[u8], lines: &mut Lines<'_>) -> Option<Vec<Vec<u8>>> {
        let (mut row, mut taken) = (first.to_vec(), Vec::<Line>::new());
        let mut cells = None;
        while cells.is_none() && taken.len() + 1 < MAX_ROW_LINES && row.len() <= MAX_LINE {
            let Some(line) = lines.next() else { break };
            taken.push(line);
            let Some(Line { text: Ok(text), .. }) = taken.last() else { break };
            row.push(b'\n');
            row.extend(text);
            if text.contains(&b'"') {
                cells = self.splitter.split(&row);
            }
        }
        let paired = row.iter().filter(|&&byte| byte == b'"').count() % 2 == 0;
        let cells = cells.filter(|cells| {
            paired && self.has_valid_width(cells) && !cells[self.positions.key].contains(&b'\n')
        });
        if cells.is_none() {
            lines.put_back(taken);
        }
        cells
    }

    fn has_valid_width(&self, cells: &[Vec<u8>]) -> bool {
        cells.len() >= *self.widths.start() && filled_width(cells) <= *self.widths.end()
    }

    fn record(
        &self,
        cells: &[Vec<u8>],
        text: &[u8],
        recorder: &mut Recorder,
    ) -> Result<(), String> {
        // Concatenated files repeat their header.
        if filled_width(cells) == 0 || self.header.as_deref() == Some(cells) {
            return Ok(());
        }
        if !self.has_valid_width(cells) {
            let (expected, line, count) = (self.widths.start(), show(text), cells.len());
            return Err(format!("expected {expected} fields, but {line:?} has {count}"));
        }
        let status = self.positions.status.and_then(|status| cells.get(status));
        let status = status.map(Vec::as_slice);
        record_row(&cells[self.positions.key], self.size(cells)?, status, recorder)
    }

    fn size(&self, cells: &[Vec<u8>]) -> Result<Option<usize>, String> {
        self.positions.size.map_or(Ok(None), |size| parse_optional_size(&cells[size]))
    }
}

fn names(row: &[Vec<u8>]) -> Vec<String> {
    row.iter().map(|cell| String::from_utf8_lossy(cell).into_owned()).collect()
}

fn has_header(layout: &Layout, selection: &Selection, positions: Positions) -> bool {
    let row = &layout.first_row;
    let Some(key) = row.get(positions.key) else { return false };
    let is_named = |column: &Option<Column>| matches!(column, Some(Column::Named(_)));
    let has_key_name = KEY_NAMES.iter().any(|name| is_same_name(&show(key), name));
    if is_named(&selection.key) || is_named(&selection.size) || has_key_name {
        return true;
    }
    if let Some(size) = positions.size {
        return row[size]
            .first()
            .is_some_and(|byte| byte.is_ascii_alphabetic() || !byte.is_ascii());
    }
    // Otherwise a header shows as a row of words above one with numbers or paths.
    let is_data = |row: &Vec<Vec<u8>>| {
        row.iter()
            .filter_map(|cell| cell.first())
            .any(|&byte| byte.is_ascii_digit() || byte == b'/')
    };
    !is_data(row) && (plain::is_header(&[key]) || layout.later_rows.first().is_some_and(is_data))
}
