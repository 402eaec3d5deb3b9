//! Hit ratio beside other libraries, LRU and the optimum.
//!
//! Usage: `hit_ratio CHART_FOLDER [TRACE_FOLDER]`. With no traces it generates workloads.

use std::error::Error;
use std::path::{Path, PathBuf};

use chickadee::{Cache, Maintenance, Policy};
use chickadee_benches::chart::{self, Outcome, Panel};
use chickadee_benches::simulate::{self, LIBRARIES, Ratio};
use chickadee_benches::trace::Trace;
use chickadee_benches::workload::{self, Sizes};

/// Capacities, as shares of a trace's footprint. The tables have every other one.
const SHARES: [f64; 5] = [0.01, 0.02, 0.05, 0.1, 0.2];

fn read_folder(folder: &Path) -> Result<Vec<(String, Trace)>, Box<dyn Error>> {
    let listing =
        folder.read_dir().map_err(|error| format!("cannot list {}: {error}", folder.display()))?;
    let mut paths = listing.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()?;
    paths.sort();
    let mut traces = Vec::new();
    for path in paths {
        let file = path.file_name().unwrap_or_default().to_string_lossy();
        if ![".gz", ".txt", ".csv", ".trace"].iter().any(|ending| file.ends_with(ending)) {
            eprintln!("{file}: left out, as it does not end in .gz, .txt, .csv or .trace");
            continue;
        }
        match Trace::open(&path, |_| ()) {
            Ok(trace) if trace.requests.is_empty() => {
                eprintln!("{file}: left out, as it has no requests")
            }
            Ok(trace) => {
                trace.problems.iter().take(10).for_each(|problem| eprintln!("{file}: {problem}"));
                traces.push((file.split('.').next().unwrap_or_default().to_owned(), trace));
            }
            Err(error) => eprintln!("{file}: left out: {error}"),
        }
    }
    if traces.is_empty() {
        Err(format!("{} has no traces", folder.display()).into())
    } else {
        Ok(traces)
    }
}

/// A Markdown table, which ends with the means.
struct Table(Vec<Vec<f64>>);

impl Table {
    fn new(title: &str, columns: &[&str]) -> Self {
        println!("\n{title}\n\n| Trace | Capacity | {} |", columns.join(" | "));
        println!("|---|{}", "--:|".repeat(columns.len() + 1));
        Self(Vec::new())
    }

    fn print(name: &str, capacity: &str, cells: &[f64]) {
        let cells: Vec<String> = cells.iter().map(|cell| format!("{cell:.2}")).collect();
        println!("| {name} | {capacity} | {} |", cells.join(" | "));
    }

    fn row(&mut self, name: &str, capacity: usize, cells: Vec<f64>) {
        Self::print(name, &capacity.to_string(), &cells);
        self.0.push(cells);
    }

    fn finish(self) {
        let columns = self.0.iter().map(Vec::len).min().unwrap_or(0);
        let mean = |column| self.0.iter().map(|row| row[column]).sum::<f64>() / self.0.len() as f64;
        Self::print("Mean", "", &(0..columns).map(mean).collect::<Vec<_>>());
    }
}

/// A trace, and whether it is its bytes that are to be hit.
#[derive(Clone, Copy)]
struct Case<'a>(&'a str, &'a Trace, bool);

impl Case<'_> {
    fn name(self) -> String {
        format!("{}{}", self.0, if self.2 { " (bytes)" } else { "" })
    }

    fn score(self, ratio: Ratio) -> f64 {
        if self.2 { ratio.bytes } else { ratio.objects }
    }

    fn chickadee(self, builder: chickadee::CacheBuilder, threads: usize) -> f64 {
        self.score(simulate::chickadee(self.1, builder.seed(0), threads, self.2))
    }

    fn capacities(self) -> impl Iterator<Item = usize> {
        SHARES.into_iter().step_by(2).map(move |share| workload::capacity(self.1, share))
    }
}

fn against_libraries(title: &str, cases: &[Case<'_>], chart: &Path) -> Outcome {
    let names =
        [&["chickadee"], &LIBRARIES.map(|(name, _)| name)[..], &["LRU", "optimum"]].concat();
    let (mut table, mut panels) = (Table::new(title, &names), Vec::new());
    for &case @ Case(_, trace, _) in cases {
        let mut series = vec![Vec::new(); names.len()];
        for (index, share) in SHARES.into_iter().enumerate() {
            let capacity = workload::capacity(trace, share);
            let others = LIBRARIES.map(|(_, run)| run).into_iter().chain([simulate::lru as _]);
            let others = others.chain((!trace.sized).then_some(simulate::optimum as _));
            let mut cells = vec![case.chickadee(Cache::builder(capacity), 1)];
            cells.extend(others.map(|run| case.score(run(trace, capacity))));
            let x = capacity as f64 / if trace.sized { 1e6 } else { 1.0 };
            series.iter_mut().zip(&cells).for_each(|(line, &cell)| line.push((x, cell)));
            if index % 2 == 0 {
                table.row(&case.name(), capacity, cells);
            }
        }
        let unit = if trace.sized { "MB" } else { "entries" };
        panels.push(Panel { title: format!("{}, {unit}", case.name()), series });
    }
    table.finish();
    chart::lines(chart, &format!("{title}, against capacity"), &names, &panels)
}

fn settings(cases: &[Case<'_>]) {
    let policies = [Policy::Slru, Policy::Lfu, Policy::Lfuda, Policy::Gdsf];
    let names = ["default", "2 threads", "Writers", "unsync", "SLRU", "LFU", "LFUDA", "GDSF"];
    let mut table = Table::new("Hit ratio in percent, by setting", &names);
    for &case in cases {
        for capacity in case.capacities() {
            let builder = || Cache::builder(capacity);
            let mut cells = vec![case.chickadee(builder(), 1), case.chickadee(builder(), 2)];
            cells.push(case.chickadee(builder().maintenance(Maintenance::Writers), 1));
            cells.push(case.score(simulate::unsync(case.1, capacity, case.2)));
            cells.extend(policies.map(|policy| case.chickadee(builder().policy(policy), 1)));
            table.row(&case.name(), capacity, cells);
        }
    }
    table.finish();
}

fn against_gdsf(cases: &[Case<'_>]) {
    for sizes in Sizes::ALL {
        let mut table = Table::new(
            &format!("Object hit ratio with generated sizes: {sizes:?}"),
            &["default", "GDSF"],
        );
        for &Case(name, trace, _) in cases {
            let sized = workload::with_sizes(trace, sizes);
            let case = Case(name, &sized, false);
            for capacity in case.capacities() {
                let hits = |policy| case.chickadee(Cache::builder(capacity).policy(policy), 1);
                table.row(name, capacity, vec![hits(Policy::WTinyLfu), hits(Policy::Gdsf)]);
            }
        }
        table.finish();
    }
}

fn restarts(cases: &[Case<'_>]) {
    let title = "Hit ratio over a capacity's worth of requests, after a restart halfway";
    let mut table = Table::new(title, &["never stopped", "restored", "cold"]);
    for &case @ Case(name, trace, _) in cases {
        case.capacities().for_each(|capacity| {
            table.row(name, capacity, simulate::restart(trace, capacity).into())
        });
    }
    table.finish();
}

fn weights(cases: &[Case<'_>]) {
    let title = "Percent cut in the cost of misses, from the default policy without weights";
    let mut table = Table::new(title, &["default", "GDSF"]);
    for &case @ Case(name, trace, _) in cases {
        let costs = workload::costs(trace.keys, 0);
        for capacity in case.capacities() {
            let cost = |policy, told| {
                let cache = Cache::builder(capacity).policy(policy).seed(0).build();
                simulate::miss_cost(trace, &cache, &costs, told) as f64
            };
            let blind = cost(Policy::WTinyLfu, false);
            let cut = |policy| 100.0 * (1.0 - cost(policy, true) / blind);
            table.row(name, capacity, vec![cut(Policy::WTinyLfu), cut(Policy::Gdsf)]);
        }
    }
    table.finish();
}

fn run() -> Outcome {
    let mut args = std::env::args_os().skip(1).map(PathBuf::from);
    let charts = args.next().ok_or("usage: hit_ratio CHART_FOLDER [TRACE_FOLDER]")?;
    let traces =
        args.next().map_or_else(|| Ok(workload::generated()), |folder| read_folder(&folder))?;
    std::fs::create_dir_all(&charts)?;

    let objects = traces.iter().map(|(name, trace)| Case(name, trace, false));
    let bytes = objects.clone().filter(|case| case.1.sized).map(|case| Case(case.0, case.1, true));
    let cases: Vec<_> = objects.clone().chain(bytes).collect();
    against_libraries("Hit ratio in percent", &cases, &charts.join("hit-ratio.svg"))?;
    settings(&cases);
    restarts(&objects.clone().collect::<Vec<_>>());

    let plain: Vec<_> = objects.filter(|case| !case.1.sized).collect();
    let sized: Vec<_> =
        plain.iter().map(|case| (case.0, workload::with_sizes(case.1, Sizes::LogNormal))).collect();
    let sized: Vec<_> = sized.iter().map(|(name, trace)| Case(name, trace, true)).collect();
    if !sized.is_empty() {
        against_libraries(
            "Byte hit ratio with generated sizes",
            &sized,
            &charts.join("byte-hit-ratio.svg"),
        )?;
    }
    against_gdsf(&plain);
    // Long enough that first requests, which no policy can hit, are not most of the misses.
    let zipf = workload::trace_of(workload::zipf(100_000, 2_000_000, 0));
    weights(&[Case("Zipf 0.99", &zipf, false)]);
    weights(&plain);
    Ok(())
}

fn main() {
    if let Err(error) = run() {
        eprintln!("error: {error}");
        std::process::exit(1);
    }
}
