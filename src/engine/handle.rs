//! A handle on the engine. The background thread ends with the last.

use std::io;
use std::ops::Deref;
use std::sync::Arc;

use super::{Config, Engine};
use crate::maintenance::Worker;

/// What `Cache` and `Namespace` hold.
#[derive(Clone)]
pub struct EngineHandle {
    /// Dropped first, so that the engine is dropped by a user's thread and not later by this one.
    _worker: Option<Arc<Worker>>,
    engine: Arc<Engine>,
}

impl EngineHandle {
    /// Fails only if the background thread cannot be started.
    pub fn new(config: Config) -> io::Result<Self> {
        let engine = Arc::new(Engine::new(config));
        let theirs = Arc::clone(&engine);
        let worker = engine.maintainer().spawn_worker(move || theirs.maintainer().work())?;
        Ok(Self { _worker: worker.map(Arc::new), engine })
    }
}

impl Deref for EngineHandle {
    type Target = Engine;

    #[inline(always)]
    fn deref(&self) -> &Engine {
        &self.engine
    }
}
