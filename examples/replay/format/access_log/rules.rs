//! Decides by method, status and host what is replayed, and accounts for the rest.

use std::collections::BTreeMap;

use super::entry::{Entry, Record, Request, Sent};
use crate::trace::Trace;
use crate::trace::packed::PackedRequests;
use crate::trace::recorder::{Recorder, show};

/// Why a sound line is not replayed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Skip {
    OtherMethod,
    OtherStatus,
    SizeUnknown,
    Malformed,
    Message,
}

impl Skip {
    fn reason(self) -> &'static str {
        match self {
            Skip::OtherMethod => "with a method other than GET",
            Skip::OtherStatus => "with a status other than 2xx or 304",
            Skip::SizeUnknown => "with status 206 or 304 before any full response gave the size",
            Skip::Malformed => "with a malformed request",
            Skip::Message => "with another message of the server",
        }
    }
}

#[derive(Default)]
pub struct Rules {
    /// The host of the requests that name none, if it is known.
    usual_host: Option<Vec<u8>>,
    skipped: BTreeMap<Skip, usize>,
    with_host: usize,
    without_host: usize,
}

impl Rules {
    pub fn new(usual_host: Option<Vec<u8>>) -> Self {
        Rules { usual_host, ..Rules::default() }
    }

    pub fn apply(&mut self, record: Record, recorder: &mut Recorder) -> Result<(), String> {
        let skip = match record {
            Record::Directive => return Ok(()),
            Record::Message => Skip::Message,
            Record::Entry(Entry { request: Request::Malformed, .. }) => Skip::Malformed,
            Record::Entry(Entry { request: Request::OtherMethod, .. }) => Skip::OtherMethod,
            Record::Entry(Entry {
                request: Request::Get { host, target },
                status: Some(status @ (200..300 | 304)),
                sent,
            }) => {
                let key = self.key(&host, &target);
                match (status, sent) {
                    (_, Sent::NotLogged) => return recorder.request(&key, None),
                    // These use the object, but their size is that of a part of it, or of nothing.
                    (206 | 304, _) if recorder.repeat(&key) => return Ok(()),
                    (206 | 304, _) => Skip::SizeUnknown,
                    (_, Sent::Bytes(size)) => return recorder.request(&key, Some(size)),
                    (_, Sent::Nothing) => return recorder.request(&key, None),
                }
            }
            Record::Entry(_) => Skip::OtherStatus,
        };
        *self.skipped.entry(skip).or_default() += 1;
        Ok(())
    }

    fn key(&mut self, host: &[u8], target: &[u8]) -> Vec<u8> {
        let host = if host.is_empty() {
            self.without_host += 1;
            self.usual_host.as_deref().unwrap_or_default()
        } else {
            self.with_host += 1;
            host
        };
        [host, b" ", target].concat()
    }

    pub fn finish(self, mut recorder: Recorder) -> Trace<PackedRequests> {
        if !self.skipped.is_empty() {
            let reason = |(skip, count): (&Skip, _)| format!("{count} {}", skip.reason());
            let reasons: Vec<_> = self.skipped.iter().map(reason).collect();
            let total: usize = self.skipped.values().sum();
            recorder.note(format!("skipped {total} line(s): {}", reasons.join(", ")));
        }
        if self.with_host > 0 && self.without_host > 0 {
            let treatment = match &self.usual_host {
                Some(host) => format!("were taken to be for {:?}", show(host)),
                None => "share no keys with those that do".into(),
            };
            recorder.note(format!("{} line(s) name no host, and {treatment}", self.without_host));
        }
        let mut trace = recorder.finish();
        if !trace.sized && !trace.requests.is_empty() {
            trace.notes.push("no line gives a response's size, so capacities count entries".into());
        }
        trace
    }
}
