//! A tenant's cap and minimum, and its exact totals. None of this is under the maintenance lock.

use std::ptr;
use std::sync::Arc;

use crate::entry::Kind;
use crate::maintenance::totals::{Common, Limits, MAX_ENTRIES, Totals};
use crate::policy::Usage;

/// What a namespace's builder asks for.
#[derive(Clone, Copy, PartialEq)]
pub struct Share {
    pub cap: Usage,
    pub minimum: Usage,
}

impl Share {
    /// That of a namespace which is no tenant.
    pub const ANY: Share = Share {
        cap: Usage { entries: usize::MAX, bytes: usize::MAX as u128 },
        minimum: Usage { entries: 0, bytes: 0 },
    };
}

/// The totals follow the same protocol as the cache's own, which `totals.rs` argues.
pub struct Terms {
    common: Common,
    limits: Limits,
    /// Before any scaling down.
    pub minimum: Usage,
}

/// Names a tenant for as long as it has entries.
pub type TenantId = usize;

impl Terms {
    /// `None` if the share asks for nothing.
    pub fn new(share: Share) -> Option<Arc<Terms>> {
        let cap = Usage { entries: share.cap.entries.min(MAX_ENTRIES), ..share.cap };
        (share != Share::ANY).then(|| {
            Arc::new(Self {
                common: Common::default(),
                limits: Limits::new(cap),
                minimum: share.minimum.min(cap),
            })
        })
    }

    #[inline]
    pub fn of(kind: &Kind) -> Option<&Terms> {
        kind.tenant.as_deref()?.downcast_ref()
    }

    pub fn id(&self) -> TenantId {
        ptr::from_ref(self).addr()
    }

    pub fn totals(&self) -> Totals<'_> {
        Totals::new(&self.common, &self.limits)
    }

    pub fn has_minimum(&self) -> bool {
        self.minimum != Usage::default()
    }

    /// Whether its minimum, before any scaling, has room for one more entry of this size.
    #[cfg(feature = "snapshot")]
    pub fn covers_another(&self, size: usize) -> bool {
        self.totals().usage().plus(Usage::of(size)).is_covered_by(self.minimum)
    }

    /// Whether a write of this size has to be followed by a round. That is so if it has gone over the
    /// cap, and if it may have taken up more of the minimum, which other writers have to hear of.
    #[inline(never)]
    pub fn needs_round(&self, size: usize) -> bool {
        let was_within_minimum = || {
            let before = self.totals().usage().minus(Usage::of(size));
            before.entries < self.minimum.entries || before.bytes < self.minimum.bytes
        };
        self.totals().needs_room() || size > 0 && self.has_minimum() && was_within_minimum()
    }
}
