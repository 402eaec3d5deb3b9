//! Handles on the engine. The background thread ends with the last strong one.

use std::io;
use std::ops::Deref;
use std::sync::{Arc, Weak};

use super::{Config, Engine};
use crate::Maintenance;
use crate::maintenance::{BackgroundThread, Maintainer};

/// What `Cache` and `Namespace` hold.
#[derive(Clone)]
pub struct EngineHandle {
    /// Dropped first, so that the engine is dropped by a user's thread and not later by this one.
    worker: Option<Arc<BackgroundThread>>,
    engine: Arc<Engine>,
}

/// The background thread's own handle.
#[derive(Clone)]
struct WorkerHandle(Arc<Engine>);

impl Deref for WorkerHandle {
    type Target = Maintainer;

    fn deref(&self) -> &Maintainer {
        self.0.maintainer()
    }
}

impl EngineHandle {
    /// Fails only if the background thread cannot be started.
    pub fn new(config: Config) -> io::Result<Self> {
        let engine = Arc::new(Engine::new(config));
        let has_worker = engine.maintainer().mode() == Maintenance::Background;
        let worker = has_worker
            .then(|| BackgroundThread::spawn(WorkerHandle(Arc::clone(&engine))))
            .transpose()?;
        Ok(Self { worker: worker.map(Arc::new), engine })
    }

    /// A handle that does not keep the cache alive.
    pub fn downgrade(&self) -> Weak<Engine> {
        Arc::downgrade(&self.engine)
    }

    /// Whether a `fork` has left the cache without its background thread, which may have held any lock.
    pub fn has_lost_worker(&self) -> bool {
        self.worker.as_deref().is_some_and(BackgroundThread::is_in_forked_child)
    }
}

impl Deref for EngineHandle {
    type Target = Engine;

    #[inline]
    fn deref(&self) -> &Engine {
        &self.engine
    }
}
