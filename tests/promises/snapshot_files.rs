//! P16: the format, and files that are bad or cannot be written.

use std::fs;
use std::time::Duration;

use chickadee::{Cache, Namespace, Priority, SnapshotError};
use proptest::prelude::*;
use serde::ser::{Error, Serialize, Serializer};

use crate::parts;
use crate::snapshots::saved;
use crate::tools::*;

fn texts() -> Namespace<u64, String> {
    Cache::new(usize::MAX).namespace("texts").build()
}

fn text(key: u64, length: usize) -> String {
    key.to_string().repeat(length)
}

/// Never write these files again. Each later release has to open them.
#[test]
fn p16_a_file_of_each_version_opens_whole() {
    opens_whole(include_bytes!("../snapshots/version-1.snapshot"));
    opens_whole(include_bytes!("../snapshots/version-2.snapshot"));
}

fn opens_whole(file: &[u8]) {
    let entries = texts();
    assert_eq!(entries.restore_from(file, 42).unwrap(), 4);
    let seen = [1, 2, 3, 4].map(|key| {
        entries.info(&key).map(|info| (info.priority, info.weight, info.time_left.is_some()))
    });
    let expected = [
        (Priority::Standard, 1, false),
        (Priority::Pinned, 1, false),
        (Priority::Critical, 77, true),
        (Priority::Volatile, 1, false),
    ];
    assert_eq!(seen, expected.map(Some));
    assert_eq!(
        [1, 2, 3, 4].map(|key| entries.get_clone(&key)),
        [(1, 3), (2, 0), (3, 1), (4, 70_000)].map(|(key, length)| Some(text(key, length)))
    );
    // It was saved in 2026, with 200 years to live.
    let (info, year) = (entries.info(&3).unwrap(), Duration::from_secs(365 * 86_400));
    assert!(info.size == 5000 && (100 * year..=200 * year).contains(&info.time_left.unwrap()));
}

#[test]
fn p16_entries_of_any_length_cross_the_blocks_and_a_stream_holds_several_snapshots() {
    let (before, lengths) = (texts(), (65_515..65_540).chain([0, 32_760, 131_050, 400_000]));
    let mut stream = Vec::new();
    for length in lengths.clone() {
        before.insert(1, text(1, length));
        before.save_to(&mut stream, 0).unwrap();
    }
    let mut rest = &stream[..];
    for length in lengths {
        let after = texts();
        assert_eq!(
            (after.restore_from(&mut rest, 0).unwrap(), after.get_clone(&1)),
            (1, Some(text(1, length)))
        );
    }
}

#[test]
fn p16_damage_at_any_byte_and_any_truncation_is_named_and_stores_nothing_wrong() {
    for (count, length, step) in [(5, 3, 1), (9, 20_000, 1499)] {
        let before = texts();
        (0..count).for_each(|key| drop(before.insert(key, text(key, length))));
        let whole = saved(&before);
        let error_of = |bytes: &[u8]| {
            let after = texts();
            let error = after.restore_from(bytes, 0).unwrap_err();
            assert!(after.iter().all(|(key, value)| *value == text(key, length)));
            error
        };
        for at in (0..whole.len()).step_by(step) {
            assert!(matches!(error_of(&whole[..at]), SnapshotError::Truncated), "{at}");
            let mut damaged = whole.clone();
            damaged[at] ^= 1 << (at % 8);
            match error_of(&damaged) {
                SnapshotError::NotASnapshot => assert!(at < 8),
                SnapshotError::Damaged { offset, .. } => {
                    assert!(offset <= at as u64 && at as u64 - offset < 65_540)
                }
                other => panic!("{at}: {other}"),
            }
        }
    }
}

#[test]
fn p16_a_whole_file_that_is_wrong_is_named() {
    let before = texts();
    (0..4).for_each(|key| drop(before.insert(key, text(key, 40_000))));
    let whole = saved(&before);
    let message =
        |bytes: &[u8], schema| texts().restore_from(bytes, schema).unwrap_err().to_string();
    let changed = |change: fn(&mut Vec<Vec<u8>>)| {
        let mut parts = parts::split(&whole);
        change(&mut parts);
        message(&parts::join(&parts), 0)
    };
    assert_eq!(message(&whole, 9), "the snapshot has schema 0, and schema 9 was expected");
    assert!(message(b"key,size\n", 0).contains("not a chickadee snapshot"));
    assert!(changed(|parts| parts[0][8] = 3).contains("format version 3"));
    assert!(
        changed(|parts| parts[2] = vec![0xff, 0xff, 0xff, 0x7f])
            .contains("damaged: the part at byte 36")
    );
    let block = 12 + parts::split(&whole)[3].len();
    assert!(message(&[&whole[..36], &whole[36 + block..]].concat(), 0).contains("damaged"));
    let other_types = numbers(&Cache::new(MIB));
    assert!(
        matches!(other_types.restore_from(&whole[..], 0), Err(SnapshotError::Deserialize { .. }))
            && other_types.is_empty()
    );
}

proptest! {
    #![proptest_config(crate::seeded::config(300))]

    /// `tests/fuzz` goes further.
    #[test]
    fn p16_any_block_that_passes_its_checksum_restores_or_is_refused(version in 1..=2u8, block in prop::collection::vec(prop_oneof![0..4u8, any::<u8>()], 1..40)) {
        let entries = Cache::new(10_000).namespace::<u8, Vec<String>>("any").build();
        let result = entries.restore_from(&parts::around(version, &block)[..], 0);
        assert!(matches!(result, Ok(_) | Err(SnapshotError::Deserialize { .. })) && entries.size() <= 10_000);
    }
}

struct Unwritable(bool);

impl Serialize for Unwritable {
    fn serialize<S: Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
        assert!(!self.0, "it panics");
        Err(S::Error::custom("it fails"))
    }
}

#[test]
fn p16_a_save_that_fails_leaves_the_last_file_and_nothing_else() {
    let (folder, entries, broken) =
        (tempfile::tempdir().unwrap(), texts(), Namespace::with_max_entries(1));
    let path = folder.path().join("texts");
    assert!(
        entries
            .restore(&path, 0)
            .is_err_and(|error| error.is_not_found() && error.to_string().contains("texts"))
    );
    fs::write(
        folder.path().join(".texts.0123456789abcdef.saving"),
        "left by a save that was killed",
    )
    .unwrap();
    entries.insert(1, text(1, 1));
    assert_eq!(entries.save(&path, 0).unwrap(), 1);

    broken.insert(0, Unwritable(false));
    assert!(matches!(broken.save(&path, 0), Err(SnapshotError::Serialize { .. })));
    broken.insert(0, Unwritable(true));
    assert_eq!(panic_of(|| broken.save(&path, 0)), "it panics");
    assert!(entries.save(folder.path(), 0).unwrap_err().to_string().contains("not a regular file"));
    assert!(matches!(entries.save_to(&mut [0; 50][..], 0), Err(SnapshotError::Io(_))));

    assert_eq!(
        (texts().restore(&path, 0).unwrap(), folder.path().read_dir().unwrap().count()),
        (1, 1)
    );
    #[cfg(unix)]
    assert_eq!(std::os::unix::fs::MetadataExt::mode(&path.metadata().unwrap()) & 0o777, 0o600);
    fs::write(&path, [fs::read(&path).unwrap(), vec![0]].concat()).unwrap();
    assert!(matches!(texts().restore(&path, 0), Err(SnapshotError::Damaged { .. })));
}

#[cfg(unix)]
#[test]
fn p16_a_save_goes_through_links_even_to_a_file_that_is_not_there_yet() {
    let folder = tempfile::tempdir().unwrap();
    let at = |name: &str| folder.path().join(name);
    fs::create_dir(at("volume")).unwrap();
    for (link, target) in [("first", "volume/second"), ("volume/second", "file"), ("loop", "loop")]
    {
        std::os::unix::fs::symlink(target, at(link)).unwrap();
    }
    for _ in 0..2 {
        texts().save(at("first"), 0).unwrap();
        assert!(at("first").is_symlink() && at("volume/second").is_symlink());
        assert_eq!(texts().restore(at("volume/file"), 0).unwrap(), 0);
    }
    assert!(texts().save(at("loop"), 0).unwrap_err().to_string().contains("symbolic links"));
}

#[cfg(unix)]
#[test]
fn p16_saves_to_one_path_can_overlap() {
    let (folder, entries) = (tempfile::tempdir().unwrap(), numbers(&Cache::new(MIB)));
    let path = folder.path().join("numbers");
    access(&entries, 0..3000);
    on_threads(4, |_| {
        for _ in 0..5 {
            assert_eq!(
                (
                    entries.save(&path, 0).unwrap(),
                    numbers(&Cache::new(MIB)).restore(&path, 0).unwrap()
                ),
                (3000, 3000)
            );
        }
    });
}
