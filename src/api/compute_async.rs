use std::hash::Hash;
use std::sync::Arc;

use equivalent::Equivalent;

use crate::load::{Contained, Turn};
use crate::{Compute, Namespace, Rejected};

impl<K: Hash + Eq + Send + Sync + 'static, V: Send + Sync + 'static> Namespace<K, V> {
    /// As [`compute`](Self::compute), but `decide` can await, and the callers of one key take turns, in the order
    /// in which they were first polled. Reads get the old value meanwhile, and no other write waits.
    ///
    /// `decide` runs again only if the key has been changed by another kind of write, by an eviction or by
    /// expiry. A caller that is dropped gives up its turn. Two calls that each wait for the other's key wait for
    /// ever, as does a listener that blocks on this for the key whose write it is hearing of.
    ///
    /// # Errors
    ///
    /// As for [`insert_with`](Self::insert_with).
    ///
    /// # Panics
    ///
    /// If `decide` calls this for its own key.
    ///
    /// ```
    /// use chickadee::{Cache, Compute};
    ///
    /// # async fn fetch_quota(_: &str) -> u32 { 100 }
    /// # tokio::runtime::Runtime::new().unwrap().block_on(async {
    /// let tokens = Cache::new(1 << 20).namespace::<String, u32>("tokens").build();
    /// let spend = |left: Option<std::sync::Arc<u32>>| async move {
    ///     let left = match left {
    ///         Some(left) => *left,
    ///         None => fetch_quota("ada").await,
    ///     };
    ///     Compute::Update(left.saturating_sub(1))
    /// };
    /// tokens.compute_async("ada", spend).await?;
    /// assert_eq!(tokens.compute_async("ada", spend).await?.as_deref(), Some(&98));
    /// # Ok::<(), chickadee::Rejected<u32>>(()) }).unwrap();
    /// ```
    pub async fn compute_async<Q, F>(
        &self,
        key: &Q,
        mut decide: impl FnMut(Option<Arc<V>>) -> F,
    ) -> Result<Option<Arc<V>>, Rejected<V>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
        F: Future<Output = Compute<V>>,
    {
        let writer = self.writer();
        let hash = writer.reader().hash(key);
        let turn = Turn::take(writer, hash, key).await;
        loop {
            // Holding the value keeps its address from being reused, so the address identifies it.
            let seen = Contained::new(writer.reader().look_again(hash, key));
            let mut decision = match turn.run(async { decide(seen.clone()).await }).await {
                Compute::Keep => return Ok(seen.into_inner()),
                decision => Some(decision),
            };
            let mut is_applied = false;
            let result = writer.compute(key, |current| {
                let is_same = current.map(std::ptr::from_ref) == seen.as_ref().map(Arc::as_ptr);
                let decision = decision.take_if(|_| is_same);
                is_applied = decision.is_some();
                decision.unwrap_or(Compute::Keep)
            });
            if is_applied {
                return result;
            }
        }
    }
}
