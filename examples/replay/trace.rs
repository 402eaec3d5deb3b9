//! A trace: the requests of a log, with their keys numbered.
//!
//! The benchmarks include this file and `run.rs` by path. The modules below therefore name their
//! files, and use only crates that the benchmarks also depend on.

#[path = "trace/keys.rs"]
mod keys;
#[path = "trace/lines.rs"]
pub mod lines;
#[path = "trace/packed.rs"]
pub mod packed;
#[path = "trace/plain.rs"]
pub mod plain;
#[path = "trace/recorder.rs"]
pub mod recorder;

use std::fs::File;
use std::io;
use std::path::Path;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Request {
    /// Keys are numbered from 0, in the order in which they first appear.
    pub key: u64,
    /// 1 if the trace has no sizes.
    pub size: usize,
}

/// Requests in their order, however they are stored.
pub trait Requests: Sync {
    fn at(&self, index: usize) -> Option<Request>;
}

impl Requests for Vec<Request> {
    fn at(&self, index: usize) -> Option<Request> {
        self.get(index).copied()
    }
}

#[derive(Debug, Default)]
pub struct Trace<R = Vec<Request>> {
    pub requests: R,
    pub keys: usize,
    /// Whether any line gave a size.
    pub sized: bool,
    /// What was assumed while reading.
    pub notes: Vec<String>,
    /// The first bad lines, each with its number and the cause, and any failure to read on.
    pub problems: Vec<String>,
    /// How many lines were bad, including those that `problems` does not list.
    pub bad_lines: usize,
}

impl Trace {
    /// Reads a file in the plain format. `progress` is called now and then with the number of
    /// lines so far.
    #[allow(dead_code, reason = "the benchmarks read their traces with it")]
    pub fn open(path: &Path, progress: impl FnMut(usize)) -> io::Result<Trace> {
        let lines = lines::Lines::new(File::open(path)?, progress)?;
        let Trace { requests, keys, sized, notes, problems, bad_lines } =
            plain::read(lines, recorder::Recorder::default(), |_, _| false);
        Ok(Trace { requests: requests.iter().collect(), keys, sized, notes, problems, bad_lines })
    }
}
