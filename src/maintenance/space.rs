//! What maintenance knows of a keyspace, and can reach from each of its entries.

use std::ptr;
use std::sync::{Arc, OnceLock};

use super::tenants::Tenant;
use crate::budget::{Share, Terms};
use crate::entry::ErasedEntry;
use crate::table::Table;

pub struct ErasedKeyspace {
    pub name: Box<str>,
    /// A namespace has its own, and the key types share one.
    table: Arc<Table>,
    pub(super) tenant: OnceLock<Box<Tenant>>,
}

impl ErasedKeyspace {
    pub fn new(name: &str, table: Arc<Table>) -> Arc<Self> {
        Arc::new(Self { name: name.into(), table, tenant: OnceLock::new() })
    }

    #[inline]
    pub(super) fn of(entry: ErasedEntry<'_>) -> &ErasedKeyspace {
        entry.kind().context()
    }

    #[inline]
    pub(super) fn has(&self, entry: ErasedEntry<'_>) -> bool {
        ptr::eq(self, ErasedKeyspace::of(entry))
    }

    #[inline]
    pub fn table(&self) -> &Table {
        &self.table
    }

    #[inline]
    pub(super) fn tenant(&self) -> Option<&Tenant> {
        self.tenant.get().map(Box::as_ref)
    }

    /// It has them once it is a tenant.
    #[inline]
    pub fn terms(&self) -> Option<&Terms> {
        self.tenant().map(|tenant| &tenant.terms)
    }

    pub fn share(&self) -> Share {
        self.terms().map_or(Share::ANY, Terms::share)
    }
}

impl AsRef<Table> for ErasedKeyspace {
    #[inline]
    fn as_ref(&self) -> &Table {
        &self.table
    }
}
