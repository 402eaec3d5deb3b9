//! Hit ratio of traces that share one cache, as plain namespaces and as tenants.
//!
//! Usage: `tenant_mixes TRACE_FOLDER [SEED]`. Another seed gives other mixes.

use std::collections::HashSet;
use std::error::Error;
use std::path::Path;

use chickadee::{Cache, InsertOptions, NamespaceBuilder};
use chickadee_benches::trace::{Request, Trace};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

/// A number of tenants, their requests in all, and how many such mixes there are.
const SHAPES: [(usize, usize, usize); 5] =
    [(2, 80_000, 8), (5, 100_000, 4), (20, 120_000, 4), (200, 150_000, 2), (2000, 250_000, 2)];
/// Capacities, in percent of a mix's footprint.
const CAPACITIES: [usize; 3] = [1, 5, 20];
/// A capacity is at least this many entries of the mean size, and two more for each tenant.
const MIN_ENTRIES: usize = 100;
/// The size of every entry, in a mix with no sizes.
const SIZE: usize = 256;

fn scramble(key: u64) -> u64 {
    (key ^ key >> 7).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// A trace that tenants take samples of.
struct Source {
    trace: Trace,
    /// The indexes of its requests, with those for one key together and the keys in a random order.
    by_key: Vec<usize>,
}

impl Source {
    fn new(trace: Trace) -> Self {
        let mut by_key = Vec::from_iter(0..trace.requests.len());
        by_key.sort_by_cached_key(|&index| scramble(trace.requests[index].key));
        Self { trace, by_key }
    }

    /// All requests for some of the keys, which keeps the trace's pattern at a smaller scale. A trace that is too
    /// short is repeated with new keys.
    fn sample(&self, count: usize, rng: &mut SmallRng) -> Vec<Request> {
        let len = count.min(self.by_key.len());
        let start = rng.random_range(0..=self.by_key.len() - len);
        let mut indexes = self.by_key[start..][..len].to_vec();
        indexes.sort_unstable();
        let request = |at: usize| {
            let Request { key, size } = self.trace.requests[indexes[at % len]];
            Request { key: key + (at / len * self.trace.keys) as u64, size }
        };
        (0..count).map(request).collect()
    }
}

fn read_folder(folder: &Path) -> Result<Vec<Source>, Box<dyn Error>> {
    let listing =
        folder.read_dir().map_err(|error| format!("cannot list {}: {error}", folder.display()))?;
    let mut paths = listing.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()?;
    paths.retain(|path| {
        path.extension().is_some_and(|end| ["gz", "txt", "csv", "trace"].iter().any(|e| end == *e))
    });
    paths.sort();
    let mut sources = Vec::new();
    for path in paths {
        let trace = Trace::open(&path, |_| ())
            .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
        trace.problems.iter().take(10).for_each(|line| eprintln!("{}: {line}", path.display()));
        sources.extend((!trace.requests.is_empty()).then(|| Source::new(trace)));
    }
    if sources.is_empty() {
        return Err(format!("{} has no traces", folder.display()).into());
    }
    Ok(sources)
}

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Steady,
    /// It never asks for a key twice.
    Scans,
    /// It stops after the first third.
    Idles,
    /// It starts halfway.
    Wakes,
}

const ROLES: [Role; 4] = [Role::Steady, Role::Scans, Role::Idles, Role::Wakes];

struct Mix {
    tenants: usize,
    description: String,
    /// Each with its tenant.
    requests: Vec<(usize, Request)>,
}

impl Mix {
    /// `variant` decides whether the rates are equal, whether there are sizes, and the role of the second of two tenants.
    fn new(
        sources: &[Source],
        (tenants, count): (usize, usize),
        variant: usize,
        rng: &mut SmallRng,
    ) -> Self {
        let (is_skewed, is_sized) = ((variant + variant / 4) % 2 == 1, variant % 3 == 2);
        let role_of = |tenant: usize| match (tenants, tenant) {
            (2, 1) => ROLES[variant % ROLES.len()],
            _ => ROLES.get(tenant).copied().unwrap_or(Role::Steady),
        };
        let rate = |tenant: usize| if is_skewed { 1.0 / (tenant + 1) as f64 } else { 1.0 };
        let all_rates: f64 = (0..tenants).map(rate).sum();
        let mut timed = Vec::new();
        for tenant in 0..tenants {
            let role = role_of(tenant);
            // A role has to matter, however many tenants there are.
            let least_share = if role == Role::Steady { 0.0 } else { 0.1 };
            let count = ((rate(tenant) / all_rates).max(least_share) * count as f64) as usize;
            let source = sources.choose(rng).expect("there is a trace");
            let requests = match role {
                Role::Scans => (0..count as u64).map(|key| Request { key, size: 1 }).collect(),
                _ => source.sample(count, rng),
            };
            let period = match role {
                Role::Idles => 0..u32::MAX / 3,
                Role::Wakes => u32::MAX / 2..u32::MAX,
                _ => 0..u32::MAX,
            };
            let mut times = Vec::from_iter((0..count).map(|_| rng.random_range(period.clone())));
            times.sort_unstable();
            // Tenants differ in size by up to 16 times, and one tenant's entries by up to 8.
            let smallest = SIZE << rng.random_range(0..5);
            timed.extend(times.into_iter().zip(requests).map(|(time, Request { key, .. })| {
                let size = if is_sized { smallest << (scramble(!key) >> 62) } else { SIZE };
                (time, tenant, Request { key, size })
            }));
        }
        timed.sort_by_key(|&(time, ..)| time);
        let roles = [(Role::Scans, ", scan"), (Role::Idles, ", idle"), (Role::Wakes, ", wake")];
        let mut description = String::from(if is_skewed { "Zipf rates" } else { "equal rates" });
        description.extend(is_sized.then_some(", sizes"));
        description.extend(
            roles.iter().filter(|(role, _)| tenants == 2 && role_of(1) == *role).map(|role| role.1),
        );
        let requests = timed.into_iter().map(|(_, tenant, request)| (tenant, request)).collect();
        Self { tenants, description, requests }
    }

    /// In bytes.
    fn capacities(&self) -> [usize; CAPACITIES.len()] {
        let mut seen = HashSet::new();
        let firsts =
            self.requests.iter().filter(|(tenant, request)| seen.insert((tenant, request.key)));
        let footprint: usize = firsts.map(|(_, request)| request.size).sum();
        let least = (MIN_ENTRIES + 2 * self.tenants) * (footprint / seen.len());
        CAPACITIES.map(|percent| (footprint / 100 * percent).max(least))
    }

    /// In percent.
    fn hit_ratio(&self, capacity: usize, terms: Terms) -> f64 {
        let cache = Cache::builder(capacity).seed(0).build();
        let build = |_| terms(cache.namespace("tenant"), capacity, self.tenants).build();
        let tenants = Vec::from_iter((0..self.tenants).map(build));
        let mut hits = 0;
        for &(tenant, Request { key, size }) in &self.requests {
            if tenants[tenant].get(&key).is_some() {
                hits += 1;
            } else {
                // A cap may refuse it.
                let _ = tenants[tenant].insert_with(key, (), InsertOptions::new().size(size));
            }
        }
        100.0 * f64::from(hits) / self.requests.len() as f64
    }
}

/// Sets a namespace's cap or minimum, from the cache's capacity and the number of tenants.
type Terms = fn(NamespaceBuilder<u64, ()>, usize, usize) -> NamespaceBuilder<u64, ()>;

const COLUMNS: [(&str, Terms); 4] = [
    ("Plain", |builder, _, _| builder),
    ("Caps that never bind", |builder, capacity, _| builder.max_size(2 * capacity)),
    ("Caps of 1.5 shares", |builder, capacity, tenants| {
        builder.max_size(capacity * 3 / 2 / tenants)
    }),
    ("Minimums of 0.8 shares", |builder, capacity, tenants| {
        builder.min_size(capacity * 4 / 5 / tenants)
    }),
];

/// A number of tenants, and the hit ratio for each column.
type Row = (usize, [f64; COLUMNS.len()]);

fn print_differences(label: &str, rows: &[Row]) {
    let cells = (1..COLUMNS.len()).map(|column| {
        let differences = rows.iter().map(|(_, ratios)| ratios[column] - ratios[0]);
        let mean = differences.clone().sum::<f64>() / rows.len() as f64;
        format!("{mean:+.2} / {:+.2}", differences.fold(f64::INFINITY, f64::min))
    });
    println!("| {label} | {} |", Vec::from_iter(cells).join(" | "));
}

fn run() -> Result<(), Box<dyn Error>> {
    const USAGE: &str = "usage: tenant_mixes TRACE_FOLDER [SEED]";
    let mut args = std::env::args_os().skip(1);
    let folder = args.next().ok_or(USAGE)?;
    let seed = args.next().map_or(Some(0), |seed| seed.to_str()?.parse().ok()).ok_or(USAGE)?;
    let (sources, mut rng) = (read_folder(Path::new(&folder))?, SmallRng::seed_from_u64(seed));

    let names = COLUMNS.map(|(name, _)| name);
    println!("Hit ratio in percent. A share is the capacity over the number of tenants.");
    println!("From 5 tenants up, one scans, one idles and one wakes.\n");
    println!("| Tenants | Mix | KiB | {} |", names.join(" | "));
    println!("|--:|---|{}", "--:|".repeat(names.len() + 1));
    let mut rows = Vec::new();
    let shapes = SHAPES.iter().flat_map(|&(tenants, count, mixes)| vec![(tenants, count); mixes]);
    for (variant, shape) in shapes.enumerate() {
        let mix = Mix::new(&sources, shape, variant, &mut rng);
        for capacity in mix.capacities() {
            let ratios = COLUMNS.map(|(_, terms)| mix.hit_ratio(capacity, terms));
            let cells = ratios.map(|ratio| format!("{ratio:.2}")).join(" | ");
            println!("| {} | {} | {} | {cells} |", mix.tenants, mix.description, capacity >> 10);
            rows.push((mix.tenants, ratios));
        }
    }

    println!("\nPoints against plain namespaces, as mean / worst\n");
    println!("| Tenants | {} |", names[1..].join(" | "));
    println!("|--:|{}", "--:|".repeat(names.len() - 1));
    for rows in rows.chunk_by(|a, b| a.0 == b.0) {
        print_differences(&rows[0].0.to_string(), rows);
    }
    print_differences("All", &rows);
    Ok(())
}

fn main() {
    if let Err(error) = run() {
        eprintln!("error: {error}");
        std::process::exit(1);
    }
}
