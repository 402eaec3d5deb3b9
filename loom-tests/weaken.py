#!/usr/bin/env python3
"""Shows that the loom models bite.

In a copy of the library, it weakens each ordering in turn, and then frees without
the grace period. Each time a model has to fail, unless a comment in the few lines above the ordering
says "Unseen by loom" and why.

Usage: ./weaken.py [part of a file's path]
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
COPY = HERE / "target" / "weakened"
WEAKER = {"Acquire": ["Relaxed"], "Release": ["Relaxed"], "AcqRel": ["Acquire", "Release"], "SeqCst": ["AcqRel"]}
GRACE = "self.sealed.len() > waiting"
# The quick models first.
MODELS = ["rings::", "table::", "cache::a_slow_read", "cache::"]

# One build serves for all: the environment says which change is in force.
SWITCH = """
pub fn weakened(number: u32) -> bool {
    static CHOSEN: std::sync::OnceLock<Option<u32>> = std::sync::OnceLock::new();
    *CHOSEN.get_or_init(|| std::env::var("WEAKEN").ok()?.parse().ok()) == Some(number)
}
"""


def plant(path, changes):
    """Puts a switch at each ordering in the file, and notes it in `changes`."""
    lines = path.read_text().split("\n")
    for index, line in enumerate(lines):
        place = f"{path.relative_to(COPY)}:{index + 1}"
        excused = any("Unseen by loom" in above for above in lines[max(0, index - 3) : index])

        def switch(what, changed, original):
            changes.append((place, what, excused))
            return f"(if crate::sync::weakened({len(changes) - 1}) {{ {changed} }} else {{ {original} }})"

        def ordering(match):
            code = match[0]
            for weaker in WEAKER[match[1]]:
                code = switch(f"{match[1]} to {weaker}", f"crate::sync::Ordering::{weaker}", code)
            return code

        if not re.match(r"\s*(//|use )", line):
            assert "fence(" not in line or "SeqCst" in line, f"{place}: a fence cannot be made Relaxed"
            lines[index] = re.sub(r"(?:Ordering::)?\b(Acquire|Release|AcqRel|SeqCst)\b", ordering, line)
        if GRACE in line:
            lines[index] = line.replace(GRACE, switch("no grace period", "true", GRACE))
    path.write_text("\n".join(lines))


def first_failure(binary, number):
    """The first group of models that fails with this change."""
    environment = dict(os.environ, WEAKEN=str(number), RUST_BACKTRACE="0")
    for group in MODELS:
        if subprocess.run([binary, group], env=environment, capture_output=True).returncode != 0:
            return group
    return None


def main():
    shutil.rmtree(COPY, ignore_errors=True)
    shutil.copytree(HERE.parent, COPY, ignore=shutil.ignore_patterns("target", ".git", "benches"))
    changes = []
    for path in sorted((COPY / "src").rglob("*.rs")):
        if "tests" not in path.relative_to(COPY).parts:
            plant(path, changes)
    assert any(what == "no grace period" for _, what, _ in changes), "GRACE no longer matches the keeper"
    with open(COPY / "src" / "sync.rs", "a") as sync:
        sync.write(SWITCH)

    build = ["cargo", "test", "--no-run", "--target-dir", str(HERE / "target" / "weakened-build")]
    built = subprocess.run(build, cwd=COPY / "loom-tests", capture_output=True, text=True)
    if built.returncode != 0:
        sys.exit(built.stderr)
    binary = COPY / "loom-tests" / re.search(r"Executable .*\((.*)\)", built.stderr)[1]
    if group := first_failure(binary, "none"):
        sys.exit(f"{group} fails with nothing weakened")

    survivors = 0
    for number, (place, what, excused) in enumerate(changes):
        if len(sys.argv) > 1 and sys.argv[1] not in place:
            continue
        group = None if excused else first_failure(binary, number)
        survivors += not (group or excused)
        verdict = f"caught by {group}" if group else "unseen by loom, as its comment says" if excused else "SURVIVED"
        print(f"{place}: {what}: {verdict}", flush=True)
    sys.exit(survivors > 0)


main()
