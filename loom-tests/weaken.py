#!/usr/bin/env python3
"""Shows that the loom models bite.

In a copy of the library, it weakens each ordering in turn, and plants each fault in `faults.py`. Each
time a model has to fail, unless a comment in the few lines above the ordering says "Unseen by loom"
and why. A build that fails or a model that hangs is no catch, and nor is a model that fails with
nothing changed.
"""

import argparse
import functools
import os
import random
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

sys.dont_write_bytecode = True
from faults import FAULTS

HERE = Path(__file__).resolve().parent
COPY = HERE / "target" / "weakened"
WEAKER = {"Acquire": ["Relaxed"], "Release": ["Relaxed"], "AcqRel": ["Acquire", "Release"], "SeqCst": ["AcqRel"]}
# Most changes show in a model's first executions, so all models get a few before any gets more.
EXECUTIONS = [200, 4000, None]

# One build serves for all: the environment says which change is in force. With none, it lists those that are reached.
SWITCH = """
pub fn weakened(number: usize) -> bool {
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
    static CHOSEN: std::sync::OnceLock<Option<usize>> = std::sync::OnceLock::new();
    static REACHED: [AtomicBool; 1024] = [const { AtomicBool::new(false) }; 1024];
    let chosen = *CHOSEN.get_or_init(|| std::env::var("WEAKEN").ok()?.parse().ok());
    if chosen.is_none() && !REACHED[number].load(Relaxed) {
        REACHED[number].store(true, Relaxed);
        eprintln!("reached {number}");
    }
    chosen == Some(number)
}
"""


class Change(NamedTuple):
    number: int
    place: str
    what: str
    is_excused: bool


def plant(name, text, changes):
    """The file's text with a switch at each fault and each ordering. It notes those in `changes`."""
    lines = text.split("\n")

    def switch(index, what, changed, original, is_excused=False):
        changes.append(Change(len(changes), f"{name}:{index + 1}", what, is_excused))
        return f"(if crate::sync::weakened({len(changes) - 1}) {{ {changed} }} else {{ {original} }})"

    for what, original, changed in FAULTS.get(name, []):
        before, _, original = original.rpartition("»")
        assert text.count(before + original) == 1, f"{name} should have `{before}{original}` once"
        index = text[: text.index(before + original) + len(before)].count("\n")
        assert original in lines[index], f"{name}:{index + 1}: two faults overlap"
        start, _, end = lines[index].rpartition(original)
        lines[index] = start + switch(index, what, changed, original) + end

    for index, line in enumerate(lines):
        above = " ".join(lines[max(0, index - 3) : index])

        def ordering(match):
            code = match[0]
            for weaker in WEAKER[match[1]]:
                # "Unseen by loom as `Release`" excuses only that one of two weakenings.
                is_excused = re.search(f"Unseen by loom(:| as `{weaker}`)", above) is not None
                code = switch(index, f"{match[1]} to {weaker}", f"crate::sync::Ordering::{weaker}", code, is_excused)
            return code

        if not re.match(r"\s*(//|use )", line):
            assert not re.search(r"fence\((?!\)|SeqCst)", line), f"{name}:{index + 1}: a fence cannot be made Relaxed"
            lines[index] = re.sub(r"(?:Ordering::)?\b(Acquire|Release|AcqRel|SeqCst)\b", ordering, line)
    return "\n".join(lines)


def build():
    """Returns the models' binary, and the changes that it can make."""
    shutil.rmtree(COPY, ignore_errors=True)
    shutil.copytree(HERE.parent, COPY, ignore=shutil.ignore_patterns("target", ".git", "benches"))
    changes = []
    names = [str(path.relative_to(COPY / "src")) for path in sorted((COPY / "src").rglob("*.rs"))]
    assert set(FAULTS) <= set(names), f"{set(FAULTS) - set(names)} should exist"
    for name in names:
        if "tests" not in name:
            path = COPY / "src" / name
            path.write_text(plant(name, path.read_text(), changes) + (SWITCH if name == "sync.rs" else ""))

    command = ["cargo", "test", "--locked", "--no-run", "--message-format=short", "--target-dir", str(HERE / "target")]
    built = subprocess.run(command, cwd=COPY / "loom-tests", capture_output=True, text=True)
    if built.returncode != 0:
        sys.exit(built.stderr)
    # The next build of the models may replace the original.
    binary = COPY / "loom-tests" / re.search(r"Executable .*\((.*)\)", built.stderr)[1]
    return shutil.copy(binary, COPY / "models"), changes


def run(binary, model, executions, number):
    """Whether the model panicked or touched memory that was gone, and what it wrote to its standard error."""
    environment = dict(os.environ, WEAKEN=str(number), RUST_BACKTRACE="0")
    if executions:
        environment.update(LOOM_MAX_PERMUTATIONS=str(executions), LOOM_CHECKPOINT_INTERVAL=str(executions))
    try:
        ended = subprocess.run([binary, "--exact", "--nocapture", model], env=environment, capture_output=True, timeout=120)
    except subprocess.TimeoutExpired:
        return False, ""
    assert b"running 1 test" in ended.stdout, f"{model} did not run"
    errors = ended.stderr.decode(errors="replace")
    return ended.returncode != 0 and ("panicked" in errors or ended.returncode == -11), errors


@functools.cache
def reached(binary, model, executions):
    """The numbers of the changes that the model comes to when none is in force."""
    has_failed, errors = run(binary, model, executions, None)
    if has_failed:
        sys.exit(f"{model} fails with nothing changed")
    return {int(number) for number in re.findall(r"reached (\d+)", errors)}


def catcher(binary, models, change):
    """A model that fails with this change. Those that are named after the change's folder go first."""
    folder = change.place[:4]
    models = sorted(models, key=lambda model: not model.startswith(folder))
    for executions in EXECUTIONS:
        for model in models:
            if change.number in reached(binary, model, executions) and run(binary, model, executions, change.number)[0]:
                return model
    return None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="try only the changes whose place or description has one of these")
    parser.add_argument("--sample", type=int, metavar="N", help="try only N changes, chosen by the seed")
    parser.add_argument("--seed", default="0", help="any text, such as a commit's hash")
    arguments = parser.parse_args()

    binary, changes = build()
    models = re.findall(r"(\S+): test", subprocess.check_output([binary, "--list"], text=True))
    changes = [each for each in changes if any(part in f"{each.place}: {each.what}" for part in arguments.parts or [""])]
    if arguments.sample:
        changes = [change for change in changes if not change.is_excused]
        changes = sorted(random.Random(arguments.seed).sample(changes, min(arguments.sample, len(changes))))
    if not changes:
        sys.exit("no change matches")

    survivors = 0
    for change in changes:
        model = None if change.is_excused else catcher(binary, models, change)
        survivors += not (model or change.is_excused)
        verdict = f"caught by {model}" if model else "unseen by loom, as its comment says" if change.is_excused else "SURVIVED"
        print(f"{change.place}: {change.what}: {verdict}", flush=True)
    excused = sum(change.is_excused for change in changes)
    print(f"{len(changes) - excused - survivors} caught, {excused} excused, {survivors} survived")
    sys.exit(survivors > 0)


main()
