"""The faults that `weaken.py` plants.

Each file has a list of: what goes wrong, an expression that is on one line of the file, and what takes its place.
Whatever comes before a » only tells the expression from others like it, and stays.
"""

FAULTS = {
    "ring/read.rs": [
        ("two consumers drain at once", "stripe.is_draining.compare_exchange(false, true, Acquire, Relaxed).is_err()", "false"),
    ],
    "ring/write.rs": [
        ("a full ring takes an item", "room == 0", "slots.is_empty()"),
        ("a ring shrinks with items in it", "len == 0", "true"),
    ],
    "reclaim/hazards.rs": [
        ("a scan leaves out the pins", "self.pins.iter().all(Vec::is_empty)", "true"),
        ("a scan leaves out the addresses", "self.addresses.is_empty()", "true"),
        ("a scan forgets when a pin began", "(item.birth..=retired).contains(&epoch)", "item.birth <= epoch"),
        ("a scan forgets when an item was born", "(item.birth..=retired).contains(&epoch)", "epoch <= retired"),
        ("a pin is taken to be too late", "(item.birth..=retired).contains(&epoch)", "(item.birth..retired).contains(&epoch)"),
        ("a pin is taken to be too early", "(item.birth..=retired).contains(&epoch)", "item.birth < epoch && epoch <= retired"),
        ("a pin does not hold a chain that is merging", "reach.widened()", "reach"),
        ("a pin holds every chain", "reach.overlaps(item.reach)", "true"),
        ("a pin does not hold buckets", "item.reach.tag() == 0", "false"),
        ("a stale pin does not hold its own tag", "reach.has_tag_of(item.reach)", "false"),
        ("a stale pin holds every tag", "is_bucket || »is_current", "true"),
        ("a current pin holds only its own tag", "is_bucket || »is_current", "false"),
        ("an entry's address holds nothing beside its value", "self.has(object) => »Some(Holder::Address)", "None"),
        ("an entry's address holds nothing once its value has changed", "Some(Holder::EntryOnly)", "None"),
        ("an entry's address holds a later value", "Some(Holder::EntryOnly)", "Some(Holder::Address)"),
        ("a guard does not hold a value in its entry", "self.has(item.value).then_some(Holder::ValueOnly)", "None"),
        ("a guard holds its value's entry", "self.has(item.value).then_some(Holder::ValueOnly)", "self.has(item.value).then_some(Holder::Address)"),
        ("a guard does not hold a value alone", "self.has(item.value).then_some(Holder::Address)", "None"),
    ],
    "reclaim/collector.rs": [
        ("a pin never goes stale", "held.holder == Holder::Pin", "false"),
        ("writers are not told of stale pins", "epoch != 0", "false"),
        ("each count on a guard's value is kept", "!kept_values.insert(item.value)", "false"),
        ("no count on a guard's value is kept", "!kept_values.insert(item.value)", "true"),
    ],
    "reclaim/garbage.rs": [
        ("what cannot wait is left to a pin with another tag", "hazards.holder(item, retired) == Some(Holder::Pin)", "false"),
    ],
    "reclaim/record.rs": [
        ("a record is freed under a guard", "!record.as_ref().is_in_use()", "true"),
        ("a scan leaves out a reservation", "index >= self.used.load(Relaxed)", "false"),
    ],
    "reclaim/retired.rs": [
        ("a value that leaves its entry has no hold on its kind", "(self.owner.as_ref().hold)(self.owner)", "()"),
    ],
    "reclaim/threads.rs": [
        ("a record is removed under a guard", "record.is_in_use()", "false"),
        ("a record is removed with its garbage", "!record.garbage.is_empty()", "false"),
        ("a record is removed with its counts", "record.scratch.rows.fold()", "()"),
    ],
    "reclaim/counters.rs": [
        ("holds are summed while counts move", "self.steadily(|| self.sum_at(HOLDS))", "self.sum_at(HOLDS)"),
    ],
    "entry/value.rs": [
        ("a value that is not plain is sealed or killed", "old.state() == State::Plain", "true"),
        ("a dead entry is overwritten", "old.plain()", "old.pointer()"),
    ],
    "entry/displaced.rs": [
        ("a value is not marked while its times are stored", "times.is_some()", "false"),
    ],
    "entry/handle.rs": [
        ("a writer does not seal", "entry.value_cell().change_state(entry.value_cell().load(), State::Sealed)", "entry.state() == State::Plain"),
        ("a kill takes whatever value is there by then", "cell.change_state(word, State::Dead)", "cell.change_state(cell.load(), State::Dead)"),
        ("a value that goes ahead has no hold on its kind", "entry.kind().hold()", "()"),
    ],
    "table/bucket.rs": [
        ("a slot's tag is not confirmed", "self.control().tag(slot) == tag", "true"),
        ("a slot is not loaded again", "tag && »self.content(slot) == content", "true"),
        ("a probe does not load its slot again", "control.0 && »self.content(slot) == content", "true"),
        ("a probe does not load the control word again", "self.control().0 == control.0", "true"),
        ("a bucket is pruned with entries in it", "last.control.load(Relaxed) == 0", "true"),
    ],
    "table/lookup.rs": [
        ("a pin does not check the epoch for an array", "Result<Option<NonNull<Bucket>>, Changed> {\n        »self.check()", "Ok(())"),
        ("a pin does not check the epoch for an overflow bucket", "else { return Ok(None) };\n        »self.check()", "Ok(())"),
        ("a pin does not check the epoch for an entry", "return Err(Changed);\n        }\n        »self.check()", "Ok(())"),
        ("a probe takes a moved bucket for an empty one", "if »control.is_moved()", "false"),
        ("a search compares keys at other positions", "entry.hash() == self.hash", "true"),
        ("a search keeps its place in another array", "std::mem::replace(&mut self.array, home.array) != home.array", "false"),
        ("a search serves a dead entry", "word.state() == State::Dead", "word.state() == State::Dead && word.pointer().is_none()"),
    ],
    "table/access.rs": [
        ("a scan notes positions that it has passed", "range.contains(&entry.hash().position.into())", "true"),
        ("a scan goes on in another array", "home.array == array", "true"),
    ],
    "table/evict.rs": [
        ("a batch pins a whole table", "entry.hash().position, »shift", "shift.max(32)"),
        ("a batch does not check the epoch", "local.collector().epoch() == epoch", "true"),
    ],
    "table/found.rs": [
        ("a reader trusts times that may be another value's", "self.entry().word().pointer() == Some(self.value)", "true"),
    ],
    "table/resize.rs": [
        ("a new root leaves the epoch as it was", "local.collector().advance()", "()"),
        ("a merged bucket is open before both halves have moved", "unsafe { new.initialise(*self.moved / 2, merged).as_ref() }.try_lock()", "{ unsafe { new.initialise(*self.moved / 2, merged) }; Err(super::bucket::Unlockable::Busy) }"),
    ],
    "budget/account.rs": [
        ("a writer uses credit that has been recalled", "self.state.load(Relaxed) & STATUS == OPEN", "true"),
        ("a writer that evicts keeps its debt as credit", "(debt.entries as u64).wrapping_neg()", "0"),
        ("credit has no ceiling", "(left.entries | left.low) as i64 >= 0", "true"),
        ("credit is closed before its owner can have seen the mark", "self.state.compare_exchange(state, »recalled", "closed"),
    ],
    "budget/totals.rs": [
        ("a survey leaves out credit", "self.most.plus(self.credit)", "self.most"),
        ("a writer evicts where it could recall credit", "is_over(survey.total, survey.limit, debt)", "is_over(survey.claimed(), survey.limit, debt)"),
        ("a writer keeps a claim that has another debt in it", "!survey.claimed().exceeds(survey.limit.plus(debt))", "true"),
        ("a grant is not checked", "let survey = self.survey();\n        if »survey.claimed().exceeds(survey.limit)", "false"),
        ("a total counts what was turned over during the survey", "let total = »added.minus(removed).usage()", "most"),
    ],
    "notify/notifier.rs": [
        ("a writer overtakes the queue", "(gate / TICKET) as u32 == self.next.load(Acquire)", "true"),
        ("the queue overtakes a writer", "self.gate.load(Acquire) % TICKET == 0", "true"),
        ("the next parcel does not wait for the last one's listeners", "if »self.is_ordered", "false"),
    ],
    "maintenance/apply.rs": [
        ("an entry that has been removed arrives", "if »resident.entry().state().is_open()", "true"),
        ("an heir that has been removed takes its place", "!heir.entry().state().is_open()", "false"),
    ],
    "maintenance/room.rs": [
        ("a writer does not look for a better victim", "is_patient && self.is_owed_a_victim(bound, debt, priority)", "false"),
        ("a writer does not wait for a better victim", "!search.patience.is_exhausted()", "false"),
    ],
    "maintenance/round.rs": [
        ("a victim that a writer has removed stays booked out twice", "maintainer.budget.book(account, charge, None)", "()"),
        ("a round leaves without looking for debts", "if »!maintainer.unpaid.is_empty()", "false"),
    ],
    "maintenance/events.rs": [
        ("a deadline in a ring is not noted", "due < self.pending_due()", "false"),
    ],
    "engine/restore.rs": [
        ("a restore ignores the journal", "!journal.has(hash)", "true"),
    ],
    "engine/scan.rs": [
        ("a clear takes a restore's namespace for empty", "space.journal.is_open()", "false"),
    ],
    "engine/placeholder.rs": [
        ("an invalidated load is stored", "load.state().generation == generation", "true"),
    ],
    "engine/store.rs": [
        ("a remove leaves a load running", "occupants.placeholder.and_then(|index| locked.unlink_placeholder(index))", "None"),
        ("an overwrite in place ignores its condition", "self.request.expect.holds(|| entry.value_address())", "true"),
    ],
}
