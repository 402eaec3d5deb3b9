//! What loads keep for a whole cache. It is made for the first `ReadThrough` or `compute_async`.

use std::any::Any;
use std::sync::Arc;

use super::ledger::Ledger;
use super::turns::Turns;
use crate::engine::Writer;
use crate::maintenance::Attachment;
use crate::sync::Wait;

#[derive(Default)]
pub struct Loads {
    pub ledger: Arc<Ledger>,
    pub turns: Turns,
}

impl Loads {
    pub fn of<'a, K, V>(writer: Writer<'a, K, V>) -> &'a Self {
        let attachment = writer.maintainer().attachment().get_or_init(|| Box::new(Self::default()));
        attachment.as_any().downcast_ref().expect("nothing else attaches to a cache")
    }
}

impl Attachment for Loads {
    fn next_due(&self) -> u64 {
        self.ledger.next_due()
    }

    fn drop_due(&self, now: u64, limit: usize, wait: Wait) {
        self.ledger.drop_due(now, limit, wait);
    }

    fn clear(&self, kind: Option<u64>) {
        self.ledger.clear(|charge| kind.is_none_or(|kind| kind == charge.kind));
    }

    fn as_any(&self) -> &dyn Any {
        self
    }
}
