/// The 40 bits of a key's hash that the table keeps.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeyHash {
    /// Its top bits pick the bucket, so a bucket holds one range of positions at any table size.
    pub position: u32,
    /// Never 0, which marks an empty slot.
    pub(super) tag: u8,
}

impl KeyHash {
    #[inline]
    pub fn new(hash: u64) -> Self {
        Self { position: (hash >> 32) as u32, tag: (hash as u8).max(1) }
    }

    #[inline]
    pub fn tag(self) -> u8 {
        self.tag
    }

    #[inline]
    pub fn bits(self) -> u64 {
        u64::from(self.position) << 8 | u64::from(self.tag)
    }
}
