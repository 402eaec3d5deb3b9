//! Reads the access logs of web servers and proxies. Each dialect turns a line into an [`Entry`],
//! and the same rules then decide for all of them what is replayed.

mod caddy;
mod common;
mod entry;
mod envoy;
mod haproxy;
mod rules;
#[cfg(test)]
mod tests;
pub mod w3c;
mod words;

use std::fmt;

use crate::trace::Trace;
use crate::trace::lines::Lines;
use crate::trace::packed::PackedRequests;
use crate::trace::plain::check_is_text;
use crate::trace::recorder::{Recorder, show};
use entry::Record;
use rules::Rules;

#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    Common,
    Envoy,
    HaProxy,
    Caddy,
    W3c,
}

/// The dialect that fits a sample best.
pub struct Candidate {
    pub dialect: Dialect,
    /// How many lines it reads as requests.
    pub entries: usize,
    /// How many lines have its marks, whether or not it can read them.
    pub resembling: usize,
}

impl Dialect {
    /// Of two that fit equally well, the later is taken, as it asks more of a line.
    const ALL: [Dialect; 5] = [Self::Common, Self::Envoy, Self::HaProxy, Self::Caddy, Self::W3c];

    pub fn closest_to(sample: &[&[u8]]) -> Option<Candidate> {
        let candidates = Self::ALL.into_iter().map(|dialect| {
            let mut parse = dialect.parser();
            let entries = sample.iter().filter(|line| matches!(parse(line), Ok(Record::Entry(_))));
            let resembling = sample.iter().filter(|line| dialect.resembles(line)).count();
            Candidate { dialect, entries: entries.count(), resembling }
        });
        candidates
            .filter(|candidate| candidate.resembling > 0)
            .max_by_key(|candidate| (candidate.entries, candidate.resembling))
    }

    fn resembles(self, line: &[u8]) -> bool {
        match self {
            Self::Common => common::resembles(line),
            Self::Envoy => envoy::resembles(line),
            Self::HaProxy => haproxy::resembles(line),
            Self::Caddy => caddy::resembles(line),
            Self::W3c => w3c::resembles(line),
        }
    }

    /// The parser must be given the lines in their order.
    fn parser(self) -> impl FnMut(&[u8]) -> Result<Record, String> {
        let mut rows = w3c::Rows::default();
        move |line| match self {
            Self::Common => common::parse(line),
            Self::Envoy => envoy::parse(line),
            Self::HaProxy => haproxy::parse(line),
            Self::Caddy => caddy::parse(line),
            Self::W3c => rows.parse(line),
        }
    }
}

impl fmt::Display for Dialect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Common => "a web server's log",
            Self::Envoy => "Envoy's log",
            Self::HaProxy => "HAProxy's log",
            Self::Caddy => "Caddy's log",
            Self::W3c => "a W3C extended log",
        })
    }
}

pub struct AccessLog {
    dialect: Dialect,
    rules: Rules,
}

impl AccessLog {
    pub fn new(dialect: Dialect, sample: &[&[u8]]) -> Self {
        let usual_host =
            if dialect == Dialect::HaProxy { haproxy::sole_host(sample) } else { None };
        AccessLog { dialect, rules: Rules::new(usual_host) }
    }

    pub fn read(mut self, lines: Lines<'_>, mut recorder: Recorder) -> Trace<PackedRequests> {
        let mut parse = self.dialect.parser();
        for line in lines {
            recorder.read_line(&line, |text, recorder| {
                check_is_text(text)?;
                self.rules.apply(parse(text)?, recorder)
            });
        }
        recorder.note(format!("read as {}: successful GETs, by target and size", self.dialect));
        self.rules.finish(recorder)
    }
}

/// The cause for a line that lacks `what` at the point where `found` starts.
fn expected(what: &str, found: &[u8]) -> String {
    match found.trim_ascii() {
        [] => format!("expected {what}, but the line ends"),
        _ => format!("expected {what}, but found {:?}", show(found)),
    }
}
