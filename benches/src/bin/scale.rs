//! Calls whose cost should not depend on how many tenants, entries or other caches there are.

use std::time::{Duration, Instant};

use chickadee::{Cache, Namespace, NamespaceBuilder};
use chickadee_benches::rounds::median;

type Numbers = Namespace<u64, u64>;
/// Makes the world for a count, and gives the call to time in it.
type Setup = fn(usize) -> Box<dyn FnMut(u64)>;

const ROOM: usize = 200_000;
const RUNS: u64 = 5;

fn full_cache(entries: usize) -> (Cache, Numbers) {
    let cache = Cache::builder(usize::MAX).max_entries(entries).build();
    let others = cache.namespace("others").build();
    (0..entries as u64).for_each(|key| drop(others.insert(key, key)));
    (cache, others)
}

/// Inserts new keys into each of this many namespaces in turn. `settings` is given half of its even share.
fn evicting(
    count: usize,
    settings: fn(NamespaceBuilder<u64, u64>, usize) -> NamespaceBuilder<u64, u64>,
) -> Box<dyn FnMut(u64)> {
    let cache = Cache::builder(usize::MAX).max_entries(ROOM).build();
    let all = Vec::from_iter(
        (0..count).map(|_| settings(cache.namespace("tenant"), ROOM / count / 2).build()),
    );
    let insert = move |key: u64| drop(all[key as usize % count].insert(key, key));
    (1 << 40..).take(2 * ROOM).for_each(&insert);
    Box::new(insert)
}

/// Does one thing to each of this many namespaces, which have [`ROOM`] entries between them. Each run has its own cache.
fn to_each(count: usize, visit: fn(Numbers) -> Option<Numbers>) -> Box<dyn FnMut(u64)> {
    let world = |_| {
        let cache = Cache::new(usize::MAX);
        let all = Vec::from_iter((0..count).map(|_| cache.namespace("part").track_time().build()));
        (0..ROOM).for_each(|key| drop(Numbers::insert(&all[key % count], key as u64, 0)));
        (cache, all)
    };
    let (mut worlds, mut kept) = (Vec::from_iter((0..RUNS).map(world)), Vec::new());
    Box::new(move |run| kept.extend(worlds[run as usize].1.drain(..).filter_map(visit)))
}

fn keeping<R>(entries: Numbers, visit: impl Fn(&Numbers) -> R) -> Option<Numbers> {
    std::hint::black_box(visit(&entries));
    Some(entries)
}

const PARTS: [usize; 3] = [1, 100, 2000];

const ROWS: [(&str, [usize; 3], u64, Setup); 15] = [
    ("`iter` on each of this many namespaces, with 200,000 entries in all", PARTS, 1, |count| {
        to_each(count, |entries| keeping(entries, |entries| entries.iter().count()))
    }),
    ("the same, `idle_entries`", PARTS, 1, |count| {
        to_each(count, |entries| {
            keeping(entries, |entries| entries.idle_entries(Duration::ZERO).count())
        })
    }),
    ("the same, `retain`", PARTS, 1, |count| {
        to_each(count, |entries| keeping(entries, |entries| entries.retain(|key, _| key % 7 != 0)))
    }),
    ("the same, `save_to`", PARTS, 1, |count| {
        to_each(count, |entries| {
            keeping(entries, |entries| entries.save_to(std::io::sink(), 1).is_ok())
        })
    }),
    ("the same, `clear`", PARTS, 1, |count| {
        to_each(count, |entries| keeping(entries, Numbers::clear))
    }),
    ("the same, dropping it", PARTS, 1, |count| to_each(count, |_| None)),
    ("an evicting insert, among this many plain namespaces", [1, 100, 5000], 200_000, |count| {
        evicting(count, |plain, _| plain)
    }),
    ("the same, with caps", [1, 100, 5000], 200_000, |count| {
        evicting(count, NamespaceBuilder::max_entries)
    }),
    ("the same, with caps that are never reached", [1, 100, 5000], 200_000, |count| {
        evicting(count, |tenant, half| tenant.max_entries(8 * half))
    }),
    ("the same, with minimums", [1, 100, 5000], 200_000, |count| {
        evicting(count, NamespaceBuilder::min_entries)
    }),
    (
        "an insert that is refused, beside a tenant whose minimum keeps this many entries",
        [1000, 100_000, 2_000_000],
        1000,
        |count| {
            let cache = Cache::builder(usize::MAX).max_entries(count).build();
            let kept: Numbers = cache.namespace("kept").min_entries(count).build();
            (0..count as u64).for_each(|key| drop(kept.insert(key, key)));
            let other: Numbers = cache.namespace("other").build();
            Box::new(move |key| assert!(!other.put(key, key) && !kept.is_empty()))
        },
    ),
    ("`invalidate_all` of this many entries", [1000, 100_000, 2_000_000], 1, |count| {
        let all = Vec::from_iter((0..RUNS).map(|_| full_cache(count).1));
        Box::new(move |run| all[run as usize].invalidate_all())
    }),
    (
        "inserting 10 entries, invalidating them and `maintain`, beside this many",
        [1000, 100_000, 2_000_000],
        20,
        |count| {
            let (cache, others) = full_cache(count);
            let few: Numbers = cache.namespace("few").build();
            Box::new(move |_| {
                (0..10).for_each(|key| drop(few.insert(key, key)));
                few.invalidate_all();
                cache.maintain();
                others.contains(&0);
            })
        },
    ),
    (
        "building, clearing and dropping an empty namespace, beside this many entries",
        [1000, 100_000, 2_000_000],
        1000,
        |count| {
            let world = full_cache(count);
            Box::new(move |_| world.1.cache().namespace::<u64, u64>("empty").build().clear())
        },
    ),
    (
        "building and dropping a cache of five entries, beside this many caches",
        [1, 1000, 20_000],
        2000,
        |count| {
            let others = Vec::from_iter((0..count).map(|_| full_cache(5)));
            Box::new(move |_| drop((full_cache(5), std::hint::black_box(&others))))
        },
    ),
];

fn main() {
    println!("| Microseconds for | Counts | Least count | Middle | Most |\n|---|---|--:|--:|--:|");
    let wanted = |title: &str| std::env::var("ROWS").map_or(true, |part| title.contains(&part));
    for (title, counts, calls, setup) in ROWS.into_iter().filter(|row| wanted(row.0)) {
        let cells = counts.map(|count| {
            let mut call = setup(count);
            let run = |run| {
                let start = Instant::now();
                (run * calls..(run + 1) * calls).for_each(&mut call);
                start.elapsed().as_secs_f64() * 1e6 / calls as f64
            };
            format!("{:.2}", median((0..RUNS).map(run).collect()))
        });
        println!(
            "| {title} | {} | {} |",
            counts.map(|count| count.to_string()).join(", "),
            cells.join(" | ")
        );
    }
}
