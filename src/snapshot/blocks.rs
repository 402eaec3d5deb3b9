//! The framing of a snapshot: a header, and then blocks with checksums. `design/snapshots.md` has the format.

use std::io::{self, Read, Write};
use std::time::Duration;

use crate::SnapshotError;

const MAGIC: [u8; 8] = *b"\x89CHKDEE\n";
/// The most bytes in one block, and so the most that a length in the file can make a reader allocate.
const MAX_BLOCK: usize = 64 << 10;
/// The bit of a block's length that says that its last entry goes on in the next block.
const CONTINUES: u32 = 1 << 31;

#[derive(Clone, Copy)]
pub enum Version {
    One = 1,
    Two = 2,
}

pub struct FileHeader {
    pub schema: u64,
    /// By the wall clock, since the Unix epoch.
    pub saved_at: Duration,
}

pub struct BlockWriter<W> {
    output: W,
    /// Of all that has been written, but for the checksums themselves.
    checksum: crc32fast::Hasher,
    block: Vec<u8>,
    /// Whether the block starts in the middle of an entry.
    is_continuation: bool,
}

impl<W: Write> BlockWriter<W> {
    pub fn new(output: W, header: FileHeader) -> io::Result<Self> {
        let block = Vec::with_capacity(MAX_BLOCK);
        let mut writer =
            Self { output, checksum: crc32fast::Hasher::new(), block, is_continuation: false };
        writer.write_part(&[&MAGIC[..], &(Version::Two as u32).to_le_bytes()].concat())?;
        let saved_at = u64::try_from(header.saved_at.as_nanos()).unwrap_or(u64::MAX);
        writer.write_part([header.schema, saved_at].map(u64::to_le_bytes).as_flattened())?;
        Ok(writer)
    }

    fn write_part(&mut self, part: &[u8]) -> io::Result<()> {
        self.checksum.update(part);
        self.output.write_all(part)?;
        self.output.write_all(&self.checksum.clone().finalize().to_le_bytes())
    }

    fn write_block(&mut self, continues: bool) -> io::Result<()> {
        let mut block = std::mem::take(&mut self.block);
        self.write_part(
            &(block.len() as u32 | if continues { CONTINUES } else { 0 }).to_le_bytes(),
        )?;
        self.write_part(&block)?;
        block.clear();
        (self.block, self.is_continuation) = (block, continues);
        Ok(())
    }

    /// Adds some of an entry.
    #[inline]
    pub fn extend(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.block.len() + bytes.len() > MAX_BLOCK {
            return self.extend_across_blocks(bytes);
        }
        self.block.extend_from_slice(bytes);
        Ok(())
    }

    #[cold]
    fn extend_across_blocks(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while self.block.len() + bytes.len() > MAX_BLOCK {
            let (first, rest) = bytes.split_at(MAX_BLOCK - self.block.len());
            self.block.extend_from_slice(first);
            self.write_block(true)?;
            bytes = rest;
        }
        self.block.extend_from_slice(bytes);
        Ok(())
    }

    pub fn end_entry(&mut self) -> io::Result<()> {
        if self.is_continuation || self.block.len() >= MAX_BLOCK / 2 {
            self.write_block(false)
        } else {
            Ok(())
        }
    }

    pub fn finish(mut self) -> io::Result<()> {
        if !self.block.is_empty() {
            self.write_block(false)?;
        }
        self.write_block(false)?;
        self.output.flush()
    }
}

/// It reads no further than the snapshot's end.
pub struct BlockReader<R> {
    input: R,
    checksum: crc32fast::Hasher,
    /// How many bytes it has read and checked.
    offset: u64,
    version: Version,
}

impl<R: Read> BlockReader<R> {
    pub fn new(input: R) -> Result<(Self, FileHeader), SnapshotError> {
        let mut reader =
            Self { input, checksum: crc32fast::Hasher::new(), offset: 0, version: Version::Two };
        let mut start = Vec::new();
        reader.input.by_ref().take(MAGIC.len() as u64).read_to_end(&mut start)?;
        if !MAGIC.starts_with(&start) {
            return Err(SnapshotError::NotASnapshot);
        }
        reader.checksum.update(&start);
        reader.offset = start.len() as u64;
        reader.version = match u32::from_le_bytes(reader.read_array()?) {
            1 => Version::One,
            2 => Version::Two,
            0 => return Err(SnapshotError::Damaged { offset: 0 }),
            found => return Err(SnapshotError::LaterVersion { found }),
        };
        let both = u128::from_le_bytes(reader.read_array()?);
        Ok((
            reader,
            FileHeader { schema: both as u64, saved_at: Duration::from_nanos((both >> 64) as u64) },
        ))
    }

    pub fn version(&self) -> Version {
        self.version
    }

    /// An error for what comes next.
    pub fn damaged(&self) -> SnapshotError {
        SnapshotError::Damaged { offset: self.offset }
    }

    fn read_part(&mut self, part: &mut [u8]) -> Result<(), SnapshotError> {
        let mut checksum = [0; 4];
        self.input.read_exact(part).and_then(|()| self.input.read_exact(&mut checksum)).map_err(
            |error| match error.kind() {
                io::ErrorKind::UnexpectedEof => SnapshotError::Truncated,
                _ => error.into(),
            },
        )?;
        self.checksum.update(part);
        if self.checksum.clone().finalize() != u32::from_le_bytes(checksum) {
            return Err(self.damaged());
        }
        self.offset += (part.len() + checksum.len()) as u64;
        Ok(())
    }

    fn read_array<const N: usize>(&mut self) -> Result<[u8; N], SnapshotError> {
        let mut part = [0; N];
        self.read_part(&mut part).map(|()| part)
    }

    /// Puts the next whole entries in `entries`, once their checksums have passed. It is empty at the end.
    pub fn read_entries(&mut self, entries: &mut Vec<u8>) -> Result<(), SnapshotError> {
        entries.clear();
        entries.shrink_to(2 * MAX_BLOCK);
        loop {
            let (damaged, word) = (self.damaged(), u32::from_le_bytes(self.read_array()?));
            let (start, length) = (entries.len(), (word & !CONTINUES) as usize);
            if length > MAX_BLOCK || length == 0 && (word != 0 || start > 0) {
                return Err(damaged);
            }
            entries.resize(start + length, 0);
            self.read_part(&mut entries[start..])?;
            if word & CONTINUES == 0 {
                return Ok(());
            }
        }
    }

    /// Checks that the input ends where the snapshot does.
    pub fn expect_end(mut self) -> Result<(), SnapshotError> {
        if io::copy(&mut self.input.by_ref().take(1), &mut io::sink())? == 0 {
            Ok(())
        } else {
            Err(self.damaged())
        }
    }
}
