//! Splits a row into cells by the rules of CSV.

use csv_core::{ReadFieldResult, ReaderBuilder, Terminator};

pub struct Splitter {
    reader: csv_core::Reader,
    delimiter: u8,
}

impl Splitter {
    /// With a space for the delimiter, a run of spaces is one delimiter.
    pub fn new(delimiter: u8) -> Self {
        let terminator = Terminator::Any(b'\n');
        let reader = ReaderBuilder::new().delimiter(delimiter).terminator(terminator).build();
        Splitter { reader, delimiter }
    }

    /// Returns the cells without their quotes and padding, or `None` if a quote is not closed.
    pub fn split(&mut self, row: &[u8]) -> Option<Vec<Vec<u8>>> {
        self.reader.reset();
        let terminated = [row, b"\n"].concat();
        let (mut rest, mut output) = (&terminated[..], vec![0; terminated.len()]);
        let mut cells = Vec::new();
        loop {
            // Spaces before an opening quote would make it part of the text.
            rest = &rest[rest.iter().take_while(|&&byte| byte == b' ').count()..];
            if rest == b"\n" && (self.delimiter == b' ' || cells.is_empty()) {
                return Some(cells);
            }
            let (result, read, written) = self.reader.read_field(rest, &mut output);
            let ReadFieldResult::Field { record_end } = result else { return None };
            cells.push(output[..written].trim_ascii().to_vec());
            rest = &rest[read..];
            if record_end {
                return Some(cells);
            }
        }
    }
}

/// The number of cells without the empty ones at the end, with which spreadsheets pad rows.
pub fn filled_width(cells: &[Vec<u8>]) -> usize {
    cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
}
