//! One budget, and a namespace for each kind of document.

use std::time::Duration;

use bytes::Bytes;
use chickadee::{Cache, Maintenance, Namespace, Priority};

/// Documents by id. `None` records that there is no such document.
pub type Documents = Namespace<String, Option<Bytes>>;

#[derive(Clone)]
pub struct Caches {
    pub cache: Cache,
    pub kinds: [Documents; 3],
}

impl Caches {
    pub fn new() -> Self {
        let cache = Cache::builder(64 << 20)
            .time_to_live(Duration::from_secs(300))
            .maintenance(Maintenance::Background)
            .build();
        let kind = |name, priority| {
            cache
                .namespace::<String, Option<Bytes>>(name)
                .priority(priority)
                .expire_after(|_, document| document.is_none().then_some(Duration::from_secs(30)))
                .build()
        };
        let kinds = [
            kind("users", Priority::Standard),
            kind("products", Priority::Standard),
            kind("previews", Priority::Volatile),
        ];
        Self { cache, kinds }
    }

    pub fn kind(&self, name: &str) -> Option<&Documents> {
        self.kinds.iter().find(|documents| documents.name() == name)
    }

    /// Forgets a document, by its key in the store. A load of it that is running will not be stored.
    pub fn invalidate(&self, store_key: &str) {
        if let Some((kind, id)) = store_key.split_once(':')
            && let Some(documents) = self.kind(kind)
        {
            documents.remove(id);
        }
    }
}

pub fn store_key(kind: &str, id: &str) -> String {
    format!("{kind}:{id}")
}
