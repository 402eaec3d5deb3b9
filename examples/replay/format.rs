//! Recognises a log's format from its first lines, and reads it.

mod access_log;
mod cells;
pub mod columns;
mod json;
mod layout;
mod table;
#[cfg(test)]
mod tests;

use crate::trace::Trace;
use crate::trace::lines::{Line, Lines, MAX_LINE};
use crate::trace::packed::PackedRequests;
use crate::trace::plain::{self, LineKind};
use crate::trace::recorder::Recorder;
use access_log::{AccessLog, Candidate, Dialect, w3c};
use columns::Selection;
use layout::Layout;
use table::Table;

const SAMPLE_LINES: usize = 1000;

enum Format {
    /// The table, if any, has the same columns, and reads the lines that need CSV's rules.
    Plain(Option<Box<Table>>),
    AccessLog(AccessLog),
    W3cColumns(w3c::Columns),
    Json(json::Fields),
    Table(Box<Table>),
}

/// Fails if the format or the columns cannot be told. Bad lines are in the trace's `problems`.
pub fn read(mut lines: Lines<'_>, selection: &Selection) -> Result<Trace<PackedRequests>, String> {
    let mut recorder = Recorder::default();
    let sample = take_sample(&mut lines);
    let texts: Vec<&[u8]> = sample.iter().filter_map(|line| line.text.as_deref().ok()).collect();
    let format = recognise(&texts, selection, &mut recorder)?;
    lines.put_back(sample);
    Ok(match format {
        Format::Plain(None) => plain::read(lines, recorder, |_, _| false),
        Format::Plain(Some(mut table)) => {
            plain::read(lines, recorder, |text, recorder| table.row(text, recorder).is_ok())
        }
        Format::AccessLog(log) => log.read(lines, recorder),
        Format::W3cColumns(columns) => columns.read(lines, recorder),
        Format::Json(fields) => fields.read(lines, recorder),
        Format::Table(table) => table.read(lines, recorder),
    })
}

fn take_sample(lines: &mut Lines<'_>) -> Vec<Line> {
    let (mut sample, mut bytes) = (Vec::new(), 0);
    for line in lines.take(SAMPLE_LINES) {
        bytes += line.text.as_ref().map_or(0, Vec::len);
        sample.push(line);
        if bytes > 2 * MAX_LINE {
            break;
        }
    }
    sample
}

fn recognise(
    sample: &[&[u8]],
    selection: &Selection,
    recorder: &mut Recorder,
) -> Result<Format, String> {
    let count = |test: fn(&[u8]) -> bool| sample.iter().filter(|line| test(line)).count();
    if count(|line| plain::check_is_text(line).is_err()) * 2 >= sample.len() {
        // The plain reader says what is wrong with such lines.
        return Ok(Format::Plain(None));
    }
    let fit = PlainFit::of(sample);
    let mut layout = Layout::of(sample);
    if fit.bad > 0 || selection.is_given() {
        let objects = count(json::is_object);
        let is_json = objects > 0 && (objects * 2 >= sample.len() || objects > fit.requests);
        // Any other server's line within an object is only a string.
        let log = Dialect::closest_to(sample)
            .filter(|log| !is_json || log.dialect == Dialect::Caddy || log.entries > objects)
            .filter(|log| is_access_log(log, &layout, &fit));
        if let Some(Candidate { dialect, .. }) = log {
            if !selection.is_given() {
                return Ok(Format::AccessLog(AccessLog::new(dialect, sample)));
            }
            recorder.note(format!(
                "it resembles {dialect}, but with --key or --size every line counts, whatever its \
                 method and status"
            ));
            match dialect {
                Dialect::Common => {
                    return Err("it is a web server's log, which needs no --key or --size".into());
                }
                Dialect::W3c => {
                    return w3c::Columns::find(sample, selection, recorder).map(Format::W3cColumns);
                }
                // The commas in user agents must not pass for delimiters.
                Dialect::Envoy => layout = Layout::with(b' ', sample),
                Dialect::HaProxy | Dialect::Caddy => {}
            }
        }
        if is_json {
            return json::Fields::find(sample, selection, recorder).map(Format::Json);
        }
        if json::is_document(sample) {
            return Err("it is JSON, but not with one object on each line; convert it with \
                        `jq -c '.[]'` if it is an array, and otherwise with `jq -c .`"
                .into());
        }
    }
    choose_plain_or_table(&layout, &fit, selection, recorder)
}

/// A file that only resembles a log counts as one, so that its lines are refused with their
/// causes, unless it is a table that names its key.
fn is_access_log(log: &Candidate, layout: &Layout, fit: &PlainFit) -> bool {
    log.dialect == Dialect::W3c
        || log.entries > fit.requests
        || log.resembling > fit.requests && Table::new(layout, &Selection::default()).is_err()
}

/// A file that is valid in the plain format is read so, whatever else it resembles.
fn choose_plain_or_table(
    layout: &Layout,
    fit: &PlainFit,
    selection: &Selection,
    recorder: &mut Recorder,
) -> Result<Format, String> {
    let table = Table::new(layout, selection).map(Box::new);
    if selection.is_given() || layout.declared {
        return table.map(Format::Table);
    }
    if layout.first_row.len() < 2 {
        return Ok(Format::Plain(None));
    }
    match table {
        Ok(table) if table.matches_plain() && (fit.bad == 0 || fit.has_header) => {
            Ok(Format::Plain(Some(table)))
        }
        // The plain format takes a second column of numbers for sizes, whatever its name.
        Ok(table) if table.is_key_and_one_more() && fit.requests > fit.bad => {
            Ok(Format::Plain(None))
        }
        Ok(table) if fit.bad > 0 && table.sound_rows(layout) >= fit.requests => {
            Ok(Format::Table(table))
        }
        Ok(table) => {
            if fit.bad == 0 {
                recorder.note(format!(
                    "each line is also valid as a key and an optional size, and was read so; to \
                     follow the header instead, give {}",
                    table.options()
                ));
            }
            Ok(Format::Plain(None))
        }
        Err(_) if fit.bad <= fit.requests => Ok(Format::Plain(None)),
        Err(error) if layout.first_row.len() > 2 => Err(error),
        Err(error) => {
            // With two columns, the fault may as well lie in the sizes, so both causes are given.
            recorder.note(error);
            Ok(Format::Plain(None))
        }
    }
}

/// What the plain format makes of a sample.
#[derive(Default)]
struct PlainFit {
    has_header: bool,
    requests: usize,
    bad: usize,
}

impl PlainFit {
    fn of(sample: &[&[u8]]) -> Self {
        let (mut reader, mut scratch) = (plain::Reader::default(), Recorder::default());
        let mut fit = PlainFit::default();
        for line in sample {
            match reader.line(line, &mut scratch) {
                Ok(LineKind::Empty) => {}
                Ok(LineKind::Header) => fit.has_header = true,
                Ok(LineKind::Request) => fit.requests += 1,
                Err(_) => fit.bad += 1,
            }
        }
        fit
    }
}
