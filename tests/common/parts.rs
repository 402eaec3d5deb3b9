//! A snapshot as the parts that `design/snapshots.md` describes, so that tests can change one and still
//! pass the checksums.

/// The parts of a whole snapshot.
#[allow(dead_code)]
pub fn split(mut bytes: &[u8]) -> Vec<Vec<u8>> {
    let mut parts: Vec<Vec<u8>> = Vec::new();
    while !bytes.is_empty() {
        let length = match parts.len() {
            0 => 12,
            1 => 16,
            index if index % 2 == 0 => 4,
            index => {
                (u32::from_le_bytes(parts[index - 1][..].try_into().unwrap()) & !(1 << 31)) as usize
            }
        };
        parts.push(bytes[..length].to_vec());
        bytes = &bytes[length + 4..];
    }
    parts
}

pub fn join(parts: &[Vec<u8>]) -> Vec<u8> {
    let (mut bytes, mut checksum) = (Vec::new(), crc32fast::Hasher::new());
    for part in parts {
        checksum.update(part);
        bytes.extend(part);
        bytes.extend(checksum.clone().finalize().to_le_bytes());
    }
    bytes
}

/// A snapshot of schema 0 whose blocks hold these bytes.
pub fn around(version: u8, entries: &[u8]) -> Vec<u8> {
    let mut parts = vec![[*b"\x89CHK", *b"DEE\n", [version, 0, 0, 0]].concat(), vec![0; 16]];
    let mut blocks = entries.chunks(64 << 10).peekable();
    while let Some(block) = blocks.next() {
        let length = block.len() as u32 | u32::from(blocks.peek().is_some()) << 31;
        parts.extend([length.to_le_bytes().to_vec(), block.to_vec()]);
    }
    parts.extend([vec![0; 4], vec![]]);
    join(&parts)
}

/// The fields before the key, for an entry with no options and no times.
#[allow(dead_code)]
pub const PREAMBLE: [u8; 7] = [1, 1, 0, 1, 0, 0, 0];
