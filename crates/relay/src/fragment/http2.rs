//! Picks the header blocks out of a client's HTTP/2 frames (RFC 9113 §4.1), and steps over all else unread.

use super::Watch;
use super::hpack::HeaderBlocks;

const PREFACE_LENGTH: usize = 24;
const HEAD_LENGTH: usize = 9;
const HEADERS: u8 = 0x1;
const CONTINUATION: u8 = 0x9;
const PADDED: u8 = 0x8;
const PRIORITY: u8 = 0x20;
const PRIORITY_LENGTH: usize = 5;

/// A frame is its head, then bytes to skip, then a piece of a header block, then padding.
pub(crate) struct Frames {
    /// It has room for the length of the padding too.
    head: [u8; HEAD_LENGTH + 1],
    head_length: usize,
    to_skip: usize,
    in_block: usize,
    padding: usize,
    blocks: HeaderBlocks,
}

impl Frames {
    pub(crate) fn new() -> Self {
        Self {
            head: [0; HEAD_LENGTH + 1],
            head_length: 0,
            to_skip: PREFACE_LENGTH,
            in_block: 0,
            padding: 0,
            blocks: HeaderBlocks::default(),
        }
    }

    fn add_to_head(&mut self, byte: u8) {
        self.head[self.head_length] = byte;
        self.head_length += 1;
        let [high, middle, low, kind, flags, .., padding] = self.head;
        let is_padded = kind == HEADERS && flags & PADDED != 0;
        if self.head_length < HEAD_LENGTH + usize::from(is_padded) {
            return;
        }
        self.head_length = 0;
        let mut length = u32::from_be_bytes([0, high, middle, low]) as usize;
        if is_padded {
            self.padding = padding.into();
            length = length.saturating_sub(1 + self.padding);
        }
        self.to_skip = match kind {
            HEADERS if flags & PRIORITY != 0 => PRIORITY_LENGTH,
            HEADERS | CONTINUATION => 0,
            _ => length,
        };
        self.in_block = length.saturating_sub(self.to_skip);
    }
}

impl Watch for Frames {
    fn see(&mut self, mut bytes: &mut [u8]) {
        loop {
            take(&mut bytes, &mut self.to_skip);
            self.blocks.see(take(&mut bytes, &mut self.in_block));
            take(&mut bytes, &mut self.padding);
            while self.to_skip + self.in_block + self.padding == 0 {
                let Some(byte) = bytes.split_off_first_mut() else {
                    return;
                };
                self.add_to_head(*byte);
            }
            if bytes.is_empty() {
                return;
            }
        }
    }
}

/// Splits off as many of the `wanted` bytes as there are, and leaves in `wanted` how many are missing.
fn take<'a>(bytes: &mut &'a mut [u8], wanted: &mut usize) -> &'a mut [u8] {
    let count = bytes.len().min(*wanted);
    *wanted -= count;
    bytes.split_off_mut(..count).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(kind: u8, flags: u8, payload: &[u8]) -> Vec<u8> {
        [&[0, 0, payload.len() as u8, kind, flags, 0, 0, 0, 1], payload].concat()
    }

    fn connection(mark: u8) -> Vec<u8> {
        [
            b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".to_vec(),
            frame(4, 0, b""),
            frame(HEADERS, PADDED | PRIORITY, b"\x03\x04\x01###\x04\x03/\x04\x01#"),
            frame(CONTINUATION, 4, &[mark, b'a']),
            frame(0, 0, b"\x04\x01#"),
            frame(HEADERS, 4, &[4, 2, b'/', mark]),
        ]
        .concat()
    }

    #[test]
    fn only_header_blocks_change_however_the_bytes_are_split() {
        for size in 1..100 {
            let mut bytes = connection(b'#');
            let mut frames = Frames::new();
            for piece in bytes.chunks_mut(size) {
                frames.see(piece);
            }
            assert_eq!(bytes, connection(b'>'), "in pieces of {size}");
        }
    }
}
