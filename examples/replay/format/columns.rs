//! Finds the key and the size among a table's columns or an object's fields.

use std::str::FromStr;

use crate::trace::plain::{is_number, parse_size};
use crate::trace::recorder::{Recorder, show};

/// The names that need no option. Of two that are both present, the earlier is taken.
pub const KEY_NAMES: [&str; 3] = ["key", "url", "path"];
pub const SIZE_NAMES: [&str; 2] = ["size", "bytes"];
const STATUS_NAMES: [&str; 3] = ["status", "status_code", "sc-status"];

const LISTED_COLUMNS: usize = 100;

#[derive(Clone, Debug, PartialEq)]
pub enum Column {
    Named(String),
    /// Counted from 0, although the user counts from 1.
    Index(usize),
}

impl FromStr for Column {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if is_number(text.as_bytes()) {
            let index = text.parse::<usize>().ok().and_then(|number| number.checked_sub(1));
            index.map(Column::Index).ok_or("columns are numbered from 1")
        } else if text.trim().is_empty() {
            Err("a column needs a name or a number")
        } else {
            Ok(Column::Named(text.trim().into()))
        }
    }
}

/// What `--key` and `--size` say.
#[derive(Clone, Default)]
pub struct Selection {
    pub key: Option<Column>,
    pub size: Option<Column>,
}

/// The indices of the columns to read.
#[derive(Clone, Copy)]
pub struct Positions {
    pub key: usize,
    pub size: Option<usize>,
    pub status: Option<usize>,
}

impl Selection {
    pub fn is_given(&self) -> bool {
        self.key.is_some() || self.size.is_some()
    }

    /// The error lists the columns.
    pub fn locate(&self, names: &[String]) -> Result<Positions, String> {
        let locate = || {
            let key = find(names, self.key.as_ref(), &KEY_NAMES)?
                .ok_or("no column is called key, url or path, so name or number one with --key")?;
            let size = find(names, self.size.as_ref(), &SIZE_NAMES)?;
            if size == Some(key) && self.size.is_some() {
                return Err(format!("column {} cannot be both the key and the size", key + 1));
            }
            let status = find(names, None, &STATUS_NAMES).unwrap_or_default();
            let status = status.filter(|&status| status != key && Some(status) != size);
            Ok(Positions { key, size: size.filter(|&size| size != key), status })
        };
        locate().map_err(|cause| format!("{cause}; the columns are {}", list(names)))
    }
}

impl Positions {
    /// Says which columns are read. `names` is empty if they have no names.
    pub fn describe(self, names: &[String]) -> String {
        let name = |index: usize| match names.get(index) {
            Some(name) => format!("{:?}", show(name.as_bytes())),
            None => format!("column {}", index + 1),
        };
        let key = name(self.key);
        match self.size {
            Some(size) => format!("took {key} for the key and {} for the size", name(size)),
            None => {
                format!("took {key} for the key, and found no sizes; --size names their column")
            }
        }
    }
}

fn find(names: &[String], given: Option<&Column>, usual: &[&str]) -> Result<Option<usize>, String> {
    match given {
        Some(&Column::Index(index)) if index < names.len() => Ok(Some(index)),
        Some(Column::Index(index)) => Err(format!("there is no column {}", index + 1)),
        Some(Column::Named(name)) => match find_name(names, name)? {
            None => Err(format!("no column is called {name:?}")),
            found => Ok(found),
        },
        None => usual.iter().find_map(|name| find_name(names, name).transpose()).transpose(),
    }
}

fn find_name(names: &[String], wanted: &str) -> Result<Option<usize>, String> {
    let mut matches = (0..names.len()).filter(|&index| is_same_name(&names[index], wanted));
    match (matches.next(), matches.next()) {
        (Some(_), Some(_)) => Err(format!(
            "several columns are called {wanted:?}, so give a number to --key or --size"
        )),
        (found, _) => Ok(found),
    }
}

pub fn is_same_name(a: &str, b: &str) -> bool {
    let (a, b) = (a.trim().chars(), b.trim().chars());
    a.flat_map(char::to_lowercase).eq(b.flat_map(char::to_lowercase))
}

fn list(names: &[String]) -> String {
    let numbered =
        |(name, number): (&String, usize)| format!("{number} {:?}", show(name.as_bytes()));
    let mut items: Vec<_> = names.iter().zip(1..=LISTED_COLUMNS).map(numbered).collect();
    if names.len() > LISTED_COLUMNS {
        items.push(format!("and {} more", names.len() - LISTED_COLUMNS));
    }
    items.join(", ")
}

/// Every row counts. The size of a 206 or a 304 is not the object's, so a known key keeps its own.
pub fn record_row(
    key: &[u8],
    size: Option<usize>,
    status: Option<&[u8]>,
    recorder: &mut Recorder,
) -> Result<(), String> {
    // A status is spelled in the same ways as a size, such as `304.0` by a data frame.
    match status.map(parse_optional_size) {
        Some(Ok(Some(206 | 304))) if recorder.repeat(key) => Ok(()),
        _ => recorder.request(key, size),
    }
}

/// Logs write a size that they do not know as nothing, or as a dash.
pub fn parse_optional_size(field: &[u8]) -> Result<Option<usize>, String> {
    match field.trim_ascii() {
        b"" | b"-" => Ok(None),
        size => parse_size(size).or_else(|cause| parse_exponent(size).ok_or(cause)).map(Some),
    }
}

/// R and spreadsheets write round or large numbers as `1e+05`.
fn parse_exponent(field: &[u8]) -> Option<usize> {
    let text = std::str::from_utf8(field).ok().filter(|text| text.contains(['e', 'E']))?;
    let size: f64 = text.parse().ok()?;
    (size.fract() == 0.0 && (0.0..usize::MAX as f64).contains(&size)).then_some(size as usize)
}
