//! The command line.

use std::num::NonZero;
use std::path::PathBuf;

use chickadee::Policy;
use lexopt::prelude::*;

use crate::format::columns::Selection;

pub const USAGE: &str = "\
Replays requests through the cache: read, and insert on a miss.

Usage: replay [OPTIONS] [TRACE [CAPACITY...]]

  TRACE     A file, or - for standard input, plain or gzipped. Without one, a Zipf workload is made.
            Its format is recognised:
            - a key and an optional size on each line, split by a space, tab, comma or semicolon;
            - the access log of nginx, Apache, Envoy, HAProxy, Caddy, IIS or CloudFront, of which
              successful GETs are replayed;
            - JSON Lines, or a table such as CSV, with a field called key, url or path, and
              perhaps one called size or bytes.
  CAPACITY  Entries, or bytes if the trace has sizes: 5000, 64K, 2M, 1G, 512KiB, 64MiB, 4GiB.
            Without one, a range is tried, and the hit ratio is drawn against the capacity.

Options:
  --key COLUMN    The key's column: a name, a number from 1, or a path in JSON such as request.uri
  --size COLUMN   The column of the size in bytes, in the same way
  --policy NAMES  wtinylfu (the default), lru, slru, lfu, lfuda, gdsf; several with commas; or all
  --threads N     1 for a trace, and otherwise one for each core, and at least 2
  --byte-hits     Set each entry's weight to its size, to aim for bytes served
  --seed N        The seed of the cache's hash function; 0 unless given

Bad lines are reported and left out, and the exit status is then 1. A line may be 1 MiB long.";

const POLICIES: [Policy; 6] =
    [Policy::WTinyLfu, Policy::Lru, Policy::Slru, Policy::Lfu, Policy::Lfuda, Policy::Gdsf];

#[derive(Debug, PartialEq)]
pub enum Source {
    StandardInput,
    File(PathBuf),
}

#[derive(Default)]
pub struct Args {
    pub help: bool,
    pub trace: Option<Source>,
    pub columns: Selection,
    pub capacities: Vec<usize>,
    pub policies: Vec<Policy>,
    pub threads: Option<usize>,
    pub byte_hits: bool,
    pub seed: u64,
}

pub fn parse(mut parser: lexopt::Parser) -> Result<Args, lexopt::Error> {
    let mut args = Args::default();
    while let Some(arg) = parser.next()? {
        match arg {
            Short('h') | Long("help") => args.help = true,
            Long("policy") => args.policies.extend(parser.value()?.parse_with(policies)?),
            Long("threads") => args.threads = Some(parser.value()?.parse_with(threads)?),
            Long("byte-hits") => args.byte_hits = true,
            Long("seed") => args.seed = parser.value()?.parse()?,
            Long("key") => args.columns.key = Some(parser.value()?.parse()?),
            Long("size") => args.columns.size = Some(parser.value()?.parse()?),
            Value(path) if args.trace.is_none() => {
                args.trace = Some(if path == "-" {
                    Source::StandardInput
                } else {
                    Source::File(path.into())
                });
            }
            Value(value) => args.capacities.push(value.parse_with(capacity)?),
            _ => return Err(arg.unexpected()),
        }
    }
    if args.trace.is_none() && args.columns.is_given() && !args.help {
        return Err("--key and --size need a trace".into());
    }
    if args.policies.is_empty() {
        args.policies.push(Policy::default());
    }
    Ok(args)
}

fn threads(text: &str) -> Result<usize, &'static str> {
    let threads = text.parse().ok().map(NonZero::get).filter(|&threads| threads <= 1024);
    threads.ok_or("the number of threads is from 1 to 1024")
}

fn policies(names: &str) -> Result<Vec<Policy>, String> {
    if names == "all" {
        return Ok(POLICIES.into());
    }
    let named = |name: &str| {
        let is_named =
            |policy: &Policy| format!("{policy:?}").eq_ignore_ascii_case(&name.replace('-', ""));
        POLICIES.into_iter().find(is_named).ok_or(format!("{name:?} is not one of {POLICIES:?}"))
    };
    names.split(',').map(named).collect()
}

fn capacity(text: &str) -> Result<usize, &'static str> {
    const FORM: &str = "a capacity is a whole number, such as 5000, 64K or 64MiB";
    let text = text.replace('_', "").to_ascii_lowercase();
    let (digits, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let unit: u128 = match unit {
        "" => 1,
        "k" | "kb" => 1_000,
        "m" | "mb" => 1_000_000,
        "g" | "gb" => 1_000_000_000,
        "kib" => 1 << 10,
        "mib" => 1 << 20,
        "gib" => 1 << 30,
        _ => return Err(FORM),
    };
    let count = digits.parse::<u64>().map_err(|_| FORM)?;
    (u128::from(count) * unit).try_into().map_err(|_| "the capacity is too large")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::columns::Column;

    fn parse_line(line: &str) -> Result<Args, String> {
        parse(lexopt::Parser::from_args(line.split(' '))).map_err(|error| error.to_string())
    }

    #[test]
    fn reads_capacities_and_policies() {
        let args = parse_line("log.gz 9_344 2M 1KiB --policy lru,W-TinyLFU").unwrap();
        assert_eq!(args.capacities, [9344, 2_000_000, 1024]);
        assert_eq!(args.policies, [Policy::Lru, Policy::WTinyLfu]);
    }

    #[test]
    fn reads_standard_input_and_columns() {
        let args = parse_line("- --key Uri --size 3").unwrap();
        assert_eq!(args.trace, Some(Source::StandardInput));
        assert_eq!(args.columns.key, Some(Column::Named("Uri".into())));
        assert_eq!(args.columns.size, Some(Column::Index(2)));
        assert!(args.capacities.is_empty());
    }

    #[test]
    fn says_what_is_wrong() {
        for (line, cause) in [
            ("--key url", "need a trace"),
            ("log --size 0", "numbered from 1"),
            ("log 1.5M", "whole number"),
            ("--threads 0", "from 1 to 1024"),
            ("--policy arc", "not one of"),
        ] {
            assert!(parse_line(line).is_err_and(|error| error.contains(cause)), "{line}");
        }
    }
}
