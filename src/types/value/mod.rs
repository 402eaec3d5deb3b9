#[cfg(any(feature = "bytes", feature = "deepsize"))]
mod other_crates;
mod standard;

/// A value that can say how much memory it takes, and what a miss on it costs.
///
/// It is implemented for the primitives, strings, smart pointers, tuples, arrays and the standard
/// collections, and counts capacity, not length. What an `Arc` points to is counted in full, even
/// if it is shared.
///
/// ```
/// use chickadee::CacheValue;
///
/// struct User {
///     id: u64,
///     name: String,
/// }
///
/// impl CacheValue for User {
///     fn deep_size(&self) -> usize {
///         size_of::<Self>() + self.name.capacity()
///     }
/// }
/// ```
///
/// To have the size derived, turn on the `deepsize` feature and see `impl_cache_value!`, or use the
/// `get-size2` crate:
///
/// ```
/// use chickadee::CacheValue;
/// use get_size2::GetSize;
///
/// #[derive(GetSize)]
/// struct Post {
///     tags: Vec<String>,
/// }
///
/// impl CacheValue for Post {
///     fn deep_size(&self) -> usize {
///         self.get_size()
///     }
/// }
///
/// let post = Post { tags: vec!["rust".to_owned()] };
/// assert_eq!(post.deep_size(), size_of::<Post>() + size_of::<String>() + 4);
/// ```
#[diagnostic::on_unimplemented(
    note = "implement `CacheValue` for your own type; for another crate's, end the namespace's builder with `build_with_sizer`"
)]
pub trait CacheValue: Send + Sync + 'static {
    /// Inline plus heap bytes. Called once, on insertion, so later growth is not charged.
    fn deep_size(&self) -> usize;

    /// What a miss costs, relative to other values: the time to load it, say. It is not a size.
    ///
    /// An entry's worth is how often it is used, times its weight, for the room that it takes. With
    /// equal weights the cache aims for the most hits. With the size as the weight, it aims for the
    /// most bytes served.
    fn weight(&self) -> u64 {
        1
    }

    /// The sum of the values' [`deep_size`](Self::deep_size). Types that own no heap override this,
    /// so that sizing a `Vec<u8>` is O(1).
    #[doc(hidden)]
    fn deep_size_of_slice(values: &[Self]) -> usize
    where
        Self: Sized,
    {
        values.iter().fold(0, |sum, value| sum.saturating_add(value.deep_size()))
    }
}
