//! Sizes for other crates' types, each behind its feature.

/// A `Bytes` counts for its length. It cannot tell the size of a larger buffer that it is a slice
/// of and keeps alive, so copy a small slice before you cache it.
///
/// ```
/// use bytes::Bytes;
///
/// let cache = chickadee::Cache::new(1 << 20);
/// cache.namespace::<u64, Bytes>("bodies").build().insert(1, Bytes::from(vec![0; 1000]));
/// # assert_eq!(chickadee::CacheValue::deep_size(&Bytes::from(vec![0; 9])), size_of::<Bytes>() + 9);
/// ```
#[cfg(feature = "bytes")]
impl super::CacheValue for bytes::Bytes {
    fn deep_size(&self) -> usize {
        size_of::<Self>() + self.len()
    }
}

#[cfg(feature = "bytes")]
impl super::CacheValue for bytes::BytesMut {
    fn deep_size(&self) -> usize {
        size_of::<Self>() + self.capacity()
    }
}

/// Implements [`CacheValue`](crate::CacheValue) for types that implement `deepsize::DeepSizeOf`.
///
/// It needs the `deepsize` feature, and `deepsize` 0.2 among your own dependencies for the derive.
///
/// ```
/// use chickadee::CacheValue;
///
/// #[derive(deepsize::DeepSizeOf)]
/// struct User {
///     name: String,
/// }
///
/// chickadee::impl_cache_value!(User);
///
/// assert_eq!(User { name: "Ada".to_owned() }.deep_size(), size_of::<User>() + 3);
/// ```
#[cfg(feature = "deepsize")]
#[macro_export]
macro_rules! impl_cache_value {
    ($($type:ty),+ $(,)?) => {$(
        impl $crate::CacheValue for $type {
            fn deep_size(&self) -> usize {
                $crate::__DeepSizeOf::deep_size_of(self)
            }
        }
    )+};
}
