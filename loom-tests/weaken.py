#!/usr/bin/env python3
"""Shows that the loom models bite.

In a copy of the library, it weakens each ordering in turn, and plants each fault in `FAULTS`. Each
time a model has to fail, unless a comment in the few lines above the ordering says "Unseen by loom"
and why. A build that fails or a model that hangs is no catch.

Usage: ./weaken.py [part of a file's path]...
"""

import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent
COPY = HERE / "target" / "weakened"
WEAKER = {"Acquire": ["Relaxed"], "Release": ["Relaxed"], "AcqRel": ["Acquire", "Release"], "SeqCst": ["AcqRel"]}

# The file, what goes wrong, an expression that is in the file once, and what takes its place.
FAULTS = [
    ("reclaim/hazards.rs", "pins protect nothing", "!self.pins.is_empty()", "false"),
    ("reclaim/hazards.rs", "a pin is taken to be too late", "since <= retired_at", "since < retired_at"),
    ("reclaim/hazards.rs", "a pin protects one position", "(1u64 << self.shift) - 1", "0"),
    ("reclaim/hazards.rs", "an entry's address protects nothing", "self.has(item.object())", "false"),
    ("reclaim/hazards.rs", "a value's address protects nothing", "self.has(item.value())", "false"),
    ("reclaim/reservation.rs", "a scan loads the word once", "later != 0 && later % 2 == 0", "false"),
    ("table/bucket.rs", "a guarded entry is not checked", "self.bucket.content(self.slot)", "self.content"),
    ("table/lookup.rs", "a guarded value is not checked", "Some(entry.word())", "Some(word)"),
    ("table/bucket.rs", "a frozen chain is taken for current", "!head.control().is_moved()", "true"),
    ("entry/value.rs", "a writer does not seal", "old.with_state(State::Sealed)", "old"),
    ("entry/value.rs", "a seal does not count", "self.0.addr() & State::Sealed as usize == 0", "self.state() != State::Dead"),
    ("ring/write.rs", "an unfilled slot is passed for good", "first_unfilled.unwrap_or(tail)", "tail"),
    ("maintenance/totals.rs", "the eviction bit is ignored", "self.common.marked_usage().exceeds(self.limits.limit())", "self.common.usage().exceeds(self.limits.limit())"),
    ("maintenance/lock.rs", "there is no second round", "is_open && self.status.swap(CLOSED, Relaxed) == ASKED", "{ self.status.store(CLOSED, Relaxed); false }"),
    ("maintenance/lock.rs", "a round that is owed is not run", "self.owed.load(Relaxed)", "false"),
    ("maintenance/notifier.rs", "a writer overtakes the queue", "gate % DIRECT == 0", "true"),
    ("maintenance/notifier.rs", "the queue overtakes a writer", "!self.strict || self.gate.load(Acquire) < DIRECT", "true"),
    ("engine/restore.rs", "a restore ignores the journal", "!journal.has(hash)", "true"),
    ("engine/scan.rs", "a clear takes a restore's namespace for empty", "space.journal.is_open()", "false"),
    ("engine/write.rs", "a tenant's eviction bit is ignored", "!terms.totals().needs_room()", "true"),
    ("engine/placeholder.rs", "an invalidated load is stored", "load.state().generation == generation", "true"),
    ("engine/store.rs", "a remove leaves a load running", "occupants.placeholder.and_then(|index| locked.unlink_placeholder(index))", "None"),
]

# One build serves for all: the environment says which change is in force.
SWITCH = """
pub fn weakened(number: u32) -> bool {
    static CHOSEN: std::sync::OnceLock<Option<u32>> = std::sync::OnceLock::new();
    *CHOSEN.get_or_init(|| std::env::var("WEAKEN").ok()?.parse().ok()) == Some(number)
}
"""


def plant(name, changes):
    """Puts a switch at each fault and each ordering in the file, and notes it in `changes`."""
    path = COPY / "src" / name
    lines = path.read_text().split("\n")

    def switch(index, what, changed, original, excused=False):
        changes.append((f"{name}:{index + 1}", what, excused))
        return f"(if crate::sync::weakened({len(changes) - 1}) {{ {changed} }} else {{ {original} }})"

    for _, what, original, changed in (fault for fault in FAULTS if fault[0] == name):
        found = [index for index, line in enumerate(lines) if original in line]
        assert len(found) == 1, f"{name} should have `{original}` once"
        lines[found[0]] = lines[found[0]].replace(original, switch(found[0], what, changed, original))

    for index, line in enumerate(lines):
        above = " ".join(lines[max(0, index - 3) : index])

        def ordering(match):
            code = match[0]
            for weaker in WEAKER[match[1]]:
                # "Unseen by loom as `Release`" excuses only that one of two weakenings.
                excused = re.search(f"Unseen by loom(:| as `{weaker}`)", above) is not None
                code = switch(index, f"{match[1]} to {weaker}", f"crate::sync::Ordering::{weaker}", code, excused)
            return code

        if not re.match(r"\s*(//|use )", line):
            assert not re.search(r"fence\((?!\)|SeqCst)", line), f"{name}:{index + 1}: a fence cannot be made Relaxed"
            lines[index] = re.sub(r"(?:Ordering::)?\b(Acquire|Release|AcqRel|SeqCst)\b", ordering, line)
    path.write_text("\n".join(lines))


def fails(binary, model, number):
    """Whether the model ran with this change, and panicked or touched memory that was gone."""
    environment = dict(os.environ, WEAKEN=str(number), RUST_BACKTRACE="0")
    try:
        run = subprocess.run([binary, "--exact", "--nocapture", model], env=environment, capture_output=True, timeout=120)
    except subprocess.TimeoutExpired:
        return False
    assert b"running 1 test" in run.stdout, f"{model} did not run"
    return run.returncode != 0 and (b"panicked" in run.stderr or run.returncode == -11)


def main():
    shutil.rmtree(COPY, ignore_errors=True)
    shutil.copytree(HERE.parent, COPY, ignore=shutil.ignore_patterns("target", ".git", "benches"))
    changes = []
    names = [str(path.relative_to(COPY / "src")) for path in sorted((COPY / "src").rglob("*.rs"))]
    assert all(fault[0] in names for fault in FAULTS), "a fault's file is gone"
    for name in names:
        if "tests" not in name:
            plant(name, changes)
    with open(COPY / "src" / "sync.rs", "a") as sync:
        sync.write(SWITCH)

    build = ["cargo", "test", "--no-run", "--target-dir", str(HERE / "target")]
    built = subprocess.run(build, cwd=COPY / "loom-tests", capture_output=True, text=True)
    if built.returncode != 0:
        sys.exit(built.stderr)
    binary = COPY / "loom-tests" / re.search(r"Executable .*\((.*)\)", built.stderr)[1]

    seconds = {}
    for model in re.findall(r"(\S+): test", subprocess.check_output([binary, "--list"], text=True)):
        start = time.monotonic()
        if fails(binary, model, "none"):
            sys.exit(f"{model} fails with nothing changed")
        seconds[model] = time.monotonic() - start

    survivors = 0
    for number, (place, what, excused) in enumerate(changes):
        if sys.argv[1:] and not any(part in place for part in sys.argv[1:]):
            continue
        models = [] if excused else sorted(seconds, key=seconds.get)
        model = next((model for model in models if fails(binary, model, number)), None)
        survivors += not (model or excused)
        verdict = f"caught by {model}" if model else "unseen by loom, as its comment says" if excused else "SURVIVED"
        print(f"{place}: {what}: {verdict}", flush=True)
    sys.exit(survivors > 0)


main()
