//! The W3C extended format of IIS and CloudFront. A `#Fields:` line names the columns of the rows
//! below it, and a file may have several that differ.

use super::entry::{Entry, Record, Request, Sent, is_unset, parse_status};
use super::words::Words;
use crate::format::cells::{Splitter, filled_width};
use crate::format::columns::{Selection, parse_optional_size, record_row};
use crate::trace::Trace;
use crate::trace::lines::Lines;
use crate::trace::packed::PackedRequests;
use crate::trace::plain::check_is_text;
use crate::trace::recorder::{Recorder, show};

/// The first that is set is taken. CloudFront's `cs(Host)` is the distribution, and not the site.
const HOSTS: [&str; 4] = ["x-host-header", "cs-host", "cs(Host)", "s-sitename"];

/// The first that the log has is taken. IIS logs none unless it is told to.
const SIZES: [&str; 3] = ["sc-bytes", "sc-content-len", "bytes"];

/// Whether the line declares fields, and some are of a request or a response.
pub fn resembles(line: &[u8]) -> bool {
    let is_http = |name: &String| {
        ["cs-", "sc-"].iter().any(|start| name.to_ascii_lowercase().starts_with(start))
    };
    declared_names(line).is_some_and(|names| names.iter().any(is_http))
}

fn declared_names(line: &[u8]) -> Option<Vec<String>> {
    let (directive, names) = line.trim_ascii_start().split_at_checked("#Fields:".len())?;
    let names = Words::new(names).map(|name| String::from_utf8_lossy(name).into_owned());
    directive.eq_ignore_ascii_case(b"#Fields:").then(|| names.collect())
}

pub struct Rows {
    /// From the latest `#Fields:` line.
    names: Vec<String>,
    splitter: Splitter,
}

impl Default for Rows {
    fn default() -> Self {
        Rows { names: Vec::new(), splitter: Splitter::new(b' ') }
    }
}

impl Rows {
    pub(super) fn parse(&mut self, line: &[u8]) -> Result<Record, String> {
        let Some(cells) = self.cells(line)? else { return Ok(Record::Directive) };
        let cell = |wanted: &str| {
            let index = self.names.iter().position(|name| name.eq_ignore_ascii_case(wanted))?;
            Some(&cells[index][..])
        };
        let required = |name| {
            cell(name).ok_or_else(|| {
                format!("the #Fields line above has no {name}; --key and --size read columns")
            })
        };
        let target = match (cell("cs-uri"), cell("cs-uri-query")) {
            (Some(uri), _) if !is_unset(uri) || cell("cs-uri-stem").is_none() => uri.into(),
            (_, Some(query)) if !is_unset(query) => [required("cs-uri-stem")?, query].join(&b'?'),
            _ => required("cs-uri-stem")?.to_vec(),
        };
        let host = HOSTS.into_iter().filter_map(cell).find(|host| !is_unset(host));
        Ok(Record::Entry(Entry {
            request: Request::new(required("cs-method")?, host.unwrap_or_default(), &target),
            status: parse_status(required("sc-status")?)?,
            sent: SIZES.into_iter().find_map(cell).map_or(Ok(Sent::NotLogged), Sent::parse)?,
        }))
    }

    /// Returns a cell for each name, or `None` if the line is a directive.
    fn cells(&mut self, line: &[u8]) -> Result<Option<Vec<Vec<u8>>>, String> {
        if line.trim_ascii_start().starts_with(b"#") {
            if let Some(names) = declared_names(line) {
                self.names = names;
            }
            return Ok(None);
        }
        let width = self.names.len();
        if width == 0 {
            return Err("no #Fields line above it names its columns".into());
        }
        let cells: Vec<_> = if line.trim_ascii().contains(&b'\t') {
            line.split(|&byte| byte == b'\t').map(|cell| unquoted(cell).to_vec()).collect()
        } else {
            // The standard allows quoted strings, but IIS passes on a client's stray quotes.
            let quoted = line.contains(&b'"').then(|| self.splitter.split(line)).flatten();
            quoted
                .filter(|cells| cells.len() == width)
                .unwrap_or_else(|| Words::new(line).map(Vec::from).collect())
        };
        if cells.len() < width || filled_width(&cells) > width {
            let (line, count) = (show(line), cells.len());
            return Err(format!("the #Fields line names {width} fields, but {line:?} has {count}"));
        }
        Ok(Some(cells))
    }
}

fn unquoted(cell: &[u8]) -> &[u8] {
    match cell.trim_ascii() {
        [b'"', text @ .., b'"'] | text => text,
    }
}

/// Reads the log as a table, in which every row counts.
pub struct Columns(Selection);

impl Columns {
    pub fn find(
        sample: &[&[u8]],
        selection: &Selection,
        recorder: &mut Recorder,
    ) -> Result<Self, String> {
        let names = sample.iter().find_map(|line| declared_names(line)).unwrap_or_default();
        recorder.note(selection.locate(&names)?.describe(&names));
        Ok(Columns(selection.clone()))
    }

    pub fn read(&self, lines: Lines<'_>, mut recorder: Recorder) -> Trace<PackedRequests> {
        let mut rows = Rows::default();
        let mut positions = self.0.locate(&rows.names);
        for line in lines {
            recorder.read_line(&line, |text, recorder| {
                check_is_text(text)?;
                let Some(cells) = rows.cells(text)? else {
                    positions = self.0.locate(&rows.names);
                    return Ok(());
                };
                let positions = positions.clone()?;
                let size = positions.size.map_or(Ok(None), |at| parse_optional_size(&cells[at]))?;
                let status = positions.status.map(|at| &cells[at][..]);
                record_row(&cells[positions.key], size, status, recorder)
            });
        }
        recorder.finish()
    }
}
