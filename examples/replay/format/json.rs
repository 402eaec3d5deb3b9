//! Reads JSON Lines: one object on each line.

use std::borrow::Cow;
use std::collections::HashSet;

use serde_json::{Map, Value};

use super::columns::{SIZE_NAMES, Selection, is_same_name, parse_optional_size, record_row};
use crate::trace::Trace;
use crate::trace::lines::Lines;
use crate::trace::packed::PackedRequests;
use crate::trace::plain::check_is_text;
use crate::trace::recorder::{Recorder, show};

pub type Object = Map<String, Value>;

/// The names of the fields to read. A dot leads into a nested object.
pub struct Fields {
    key: String,
    /// `None` if the sample has no sizes. The usual names are then still tried on each line.
    size: Option<String>,
    status: Option<String>,
}

pub fn is_object(line: &[u8]) -> bool {
    parse(line).is_ok()
}

/// Whether the sample starts an array of objects, or an object that is spread over lines.
pub fn is_document(sample: &[&[u8]]) -> bool {
    let bytes = sample.iter().copied().flatten().filter(|byte| !byte.is_ascii_whitespace());
    let start: Vec<u8> = bytes.take(2).copied().collect();
    start == b"[{" || start == b"{\"" && sample[0].trim_ascii() == b"{"
}

impl Fields {
    /// Fields are numbered in the order in which they first appear.
    pub fn find(
        sample: &[&[u8]],
        selection: &Selection,
        recorder: &mut Recorder,
    ) -> Result<Fields, String> {
        let (mut names, mut seen) = (Vec::new(), HashSet::new());
        for object in sample.iter().filter_map(|line| parse(line).ok()) {
            visit_names(&object, "", &mut |name| {
                if seen.insert(name.trim().to_lowercase()) {
                    names.push(name);
                }
            });
        }
        let positions = selection.locate(&names)?;
        recorder.note(positions.describe(&names));
        let size = positions.size.map(|size| names[size].clone());
        let status = positions.status.map(|status| names[status].clone());
        Ok(Fields { key: names.swap_remove(positions.key), size, status })
    }

    pub fn read(&self, lines: Lines<'_>, mut recorder: Recorder) -> Trace<PackedRequests> {
        for line in lines {
            recorder.read_line(&line, |text, recorder| self.record(&parse(text)?, recorder));
        }
        recorder.finish()
    }

    fn record(&self, object: &Object, recorder: &mut Recorder) -> Result<(), String> {
        let key = match field(object, &self.key) {
            Some(Value::Array(_) | Value::Object(_) | Value::Bool(_)) => {
                return Err(format!("the field {:?} is not a string or a number", self.key));
            }
            Some(key) => text_of(key),
            None => return Err(format!("it has no field {:?}", self.key)),
        };
        let size = match &self.size {
            Some(name) => field(object, name),
            None => {
                let mut names = SIZE_NAMES.iter().filter(|name| !is_same_name(name, &self.key));
                names.find_map(|name| field(object, name))
            }
        };
        let size = size.map_or(Ok(None), |size| parse_optional_size(text_of(size).as_bytes()))?;
        let status = self.status.as_ref().and_then(|name| field(object, name)).map(text_of);
        record_row(key.as_bytes(), size, status.as_deref().map(str::as_bytes), recorder)
    }
}

pub fn parse(line: &[u8]) -> Result<Object, String> {
    check_is_text(line)?;
    serde_json::from_slice(line).map_err(|error| {
        // The parser saw only this line, so its own line number would mislead.
        let cause = error.to_string().replace(" at line 1 column ", " at column ");
        let cause: String = cause.chars().take(120).collect();
        format!("{:?} is not a JSON object: {cause}", show(line))
    })
}

fn visit_names(object: &Object, prefix: &str, visit: &mut impl FnMut(String)) {
    /// A prefix is copied into each name below it, so a long one could fill the memory.
    const MAX_PREFIX: usize = 200;
    for (name, value) in object {
        let name = format!("{prefix}{name}");
        match value {
            Value::Object(inner) if name.len() < MAX_PREFIX => {
                visit_names(inner, &format!("{name}."), visit);
            }
            _ => visit(name),
        }
    }
}

pub fn field<'a>(object: &'a Object, path: &str) -> Option<&'a Value> {
    let named = |wanted: &str| {
        let in_any_case = || object.iter().find(|(name, _)| is_same_name(name, wanted));
        object.get(wanted).or_else(|| Some(in_any_case()?.1))
    };
    let nested = |(dot, _): (usize, _)| field(named(&path[..dot])?.as_object()?, &path[dot + 1..]);
    named(path).or_else(|| path.match_indices('.').find_map(nested))
}

pub fn text_of(value: &Value) -> Cow<'_, str> {
    match value {
        Value::Null => "".into(),
        Value::String(text) => text.into(),
        other => other.to_string().into(),
    }
}
