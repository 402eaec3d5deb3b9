//! The condition for a write, and what has come of it.

use std::ptr::NonNull;
use std::sync::Arc;

use crate::{RejectReason, Rejected};

pub type InsertResult<V> = Result<Option<Arc<V>>, Rejected<V>>;

/// The condition for a write.
#[derive(Clone, Copy)]
pub enum Expect {
    Anything,
    /// The key's live value is at this address, which the caller keeps from being reused.
    Value(Option<NonNull<()>>),
}

impl Expect {
    pub fn value<V>(value: Option<&V>) -> Self {
        Self::Value(value.map(|value| NonNull::from(value).cast()))
    }

    #[inline]
    pub(super) fn holds(self, value: impl FnOnce() -> Option<NonNull<()>>) -> bool {
        match self {
            Expect::Anything => true,
            Expect::Value(expected) => value() == expected,
        }
    }
}

pub enum Outcome<V> {
    /// The key had no live value.
    WasVacant,
    /// It had one, which is here if the caller wants it.
    WasLive(Option<Arc<V>>),
    Refused(Arc<V>, RejectReason),
    /// The condition did not hold, and nothing changed.
    Unexpected,
}

impl<V> Outcome<V> {
    #[inline]
    pub fn is_done(&self) -> bool {
        matches!(self, Outcome::WasVacant | Outcome::WasLive(_))
    }

    #[inline]
    pub fn into_old(self) -> Option<Arc<V>> {
        if let Outcome::WasLive(old) = self { old } else { None }
    }

    /// For a write whose value nobody else has seen.
    #[inline]
    pub fn into_result(self) -> InsertResult<V> {
        match self {
            Outcome::Refused(value, reason) => {
                Err(Rejected::new(Arc::into_inner(value).expect("it was never shared"), reason))
            }
            done => Ok(done.into_old()),
        }
    }
}
