//! Turns each `#` of a `:path` into a `>`, in header blocks that stay compressed (RFC 7541).
//!
//! No target may have a `>`, so h2 resets that one stream as malformed (RFC 9113 §8.1.1), and does the same whenever
//! the path is named again from the table. The two have codes of one length, so nothing else moves.

/// The entries of the static table that are named `:path`, and the first index of the dynamic table.
const STATIC_PATHS: [usize; 2] = [4, 5];
const FIRST_DYNAMIC: usize = 62;
const PLAIN_NAME: &[u8] = b":path";
const HUFFMAN_NAME: &[u8] = b"\xb9\x58\xd3\x3f";
/// The code of `#`, and its length in bits. That of `>` differs only in its last bit.
const HASH: (u32, u32) = (0xffa, 12);
/// Each length of code, and its last code. The code is canonical, so this is enough to tell where a symbol ends.
#[rustfmt::skip]
const LAST_CODES: [(u32, u32); 21] = [
    (5, 0x9), (6, 0x2d), (7, 0x7b), (8, 0xfd), (10, 0x3fc), (11, 0x7fc), (12, 0xffb), (13, 0x1ffd), (14, 0x3ffd),
    (15, 0x7ffe), (19, 0x7fff2), (20, 0xfffed), (21, 0x1fffe8), (22, 0x3fffeb), (23, 0x7ffff4), (24, 0xfffff5),
    (25, 0x1ffffef), (26, 0x3ffffee), (27, 0x7fffff0), (28, 0xffffffe), (30, 0x3fffffff),
];

#[derive(Default)]
pub(super) struct HeaderBlocks {
    step: Step,
    /// Which entries of the dynamic table are named `:path`, with the newest in the lowest bit. The table has 4,096
    /// bytes, and so 128 entries at most. An index counts from the newest, so evictions need not be followed.
    dynamic_paths: u128,
    enters_table: bool,
    is_path: bool,
    is_huffman: bool,
    /// The bits that are not yet a whole symbol, at the low end.
    bits: u64,
    bit_count: u32,
}

#[derive(Clone, Copy, Default)]
enum Step {
    #[default]
    Field,
    /// The further bytes of a number that did not fit in its first.
    Number {
        meaning: Meaning,
        so_far: usize,
        shift: u32,
    },
    Length(Meaning),
    Name {
        length: usize,
        seen: usize,
    },
    Value {
        left: usize,
    },
}

#[derive(Clone, Copy)]
enum Meaning {
    /// The index of a whole field, or the size of the table.
    Ignored,
    NameIndex,
    NameLength,
    ValueLength,
}

impl HeaderBlocks {
    pub(super) fn see(&mut self, mut bytes: &mut [u8]) {
        while !bytes.is_empty() {
            let mut used = 1;
            self.step = match self.step {
                Step::Value { left } => {
                    used = left.min(bytes.len());
                    if self.is_path {
                        self.spoil(&mut bytes[..used]);
                    }
                    value_of(left - used)
                }
                Step::Field => self.begin_field(bytes[0]),
                Step::Length(meaning) => {
                    self.is_huffman = bytes[0] & 0x80 != 0;
                    self.begin_number(meaning, bytes[0], 0x7f)
                }
                Step::Number { meaning, so_far, shift } => self.add_to_number(meaning, so_far, shift, bytes[0]),
                Step::Name { length, seen } => {
                    self.is_path &= self.path_name().get(seen) == Some(&bytes[0]);
                    self.name_of(length, seen + 1)
                }
            };
            bytes = &mut bytes[used..];
        }
    }

    fn begin_field(&mut self, byte: u8) -> Step {
        self.enters_table = byte & 0xc0 == 0x40;
        match byte {
            0x80.. => self.begin_number(Meaning::Ignored, byte, 0x7f),
            0x40.. => self.begin_number(Meaning::NameIndex, byte, 0x3f),
            0x20.. => self.begin_number(Meaning::Ignored, byte, 0x1f),
            _ => self.begin_number(Meaning::NameIndex, byte, 0x0f),
        }
    }

    fn begin_number(&mut self, meaning: Meaning, byte: u8, mask: u8) -> Step {
        let so_far = usize::from(byte & mask);
        if byte & mask == mask {
            return Step::Number {
                meaning,
                so_far,
                shift: 0,
            };
        }
        self.after_number(meaning, so_far)
    }

    fn add_to_number(&mut self, meaning: Meaning, so_far: usize, shift: u32, byte: u8) -> Step {
        let so_far = so_far.saturating_add(usize::from(byte & 0x7f).unbounded_shl(shift));
        if byte & 0x80 == 0 {
            return self.after_number(meaning, so_far);
        }
        Step::Number {
            meaning,
            so_far,
            shift: shift.saturating_add(7),
        }
    }

    fn after_number(&mut self, meaning: Meaning, number: usize) -> Step {
        match meaning {
            Meaning::Ignored => Step::Field,
            Meaning::NameIndex if number == 0 => Step::Length(Meaning::NameLength),
            Meaning::NameIndex => {
                self.is_path = match number.checked_sub(FIRST_DYNAMIC) {
                    Some(age) => age < u128::BITS as usize && (self.dynamic_paths >> age) & 1 == 1,
                    None => STATIC_PATHS.contains(&number),
                };
                Step::Length(Meaning::ValueLength)
            }
            Meaning::NameLength => {
                self.is_path = number == self.path_name().len();
                self.name_of(number, 0)
            }
            Meaning::ValueLength => {
                if self.enters_table {
                    self.dynamic_paths = (self.dynamic_paths << 1) | u128::from(self.is_path);
                }
                self.bit_count = 0;
                value_of(number)
            }
        }
    }

    fn path_name(&self) -> &'static [u8] {
        if self.is_huffman { HUFFMAN_NAME } else { PLAIN_NAME }
    }

    fn name_of(&self, length: usize, seen: usize) -> Step {
        if seen == length {
            Step::Length(Meaning::ValueLength)
        } else {
            Step::Name { length, seen }
        }
    }

    fn spoil(&mut self, path: &mut [u8]) {
        for byte in path {
            let spoiled = match *byte {
                coded if self.is_huffman => self.spoil_huffman(coded),
                b'#' => b'>',
                other => other,
            };
            if spoiled != *byte {
                super::warn_once();
                *byte = spoiled;
            }
        }
    }

    fn spoil_huffman(&mut self, mut byte: u8) -> u8 {
        self.bits = (self.bits << 8) | u64::from(byte);
        self.bit_count += 8;
        while let Some((code, length)) = self.next_symbol() {
            self.bit_count -= length;
            if (code, length) == HASH {
                byte |= 1 << self.bit_count;
            }
        }
        byte
    }

    /// The code that the bits in hand begin with, and its length, if all of it is there.
    fn next_symbol(&self) -> Option<(u32, u32)> {
        for (length, last_code) in LAST_CODES {
            let code = (self.bits >> self.bit_count.checked_sub(length)?) as u32 & ((1 << length) - 1);
            if code <= last_code {
                return Some((code, length));
            }
        }
        None
    }
}

fn value_of(left: usize) -> Step {
    if left == 0 { Step::Field } else { Step::Value { left } }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_found_under_every_form_of_its_name() {
        let block = |mark: u8| {
            let long_value = [&b"\x41\x7f\x03"[..], &[b'#'; 130]].concat();
            [
                // Its name is spelled out, plainly and in Huffman's code, and both go into the table.
                &b"\x3f\xe1\x1f\x40\x05:path\x02/"[..],
                &[mark],
                b"\x40\x84\xb9\x58\xd3\x3f\x01",
                &[mark],
                &long_value,
                // The newest entry is no path, and the two before it are.
                b"\x0f\x2f\x01#\x0f\x30\x01",
                &[mark],
                b"\x1f\x31\x01",
                &[mark],
                // `/#a`, with the last bit of the `#` in the third byte.
                b"\x82\x04\x83\x63\xfe",
                &[if mark == b'#' { 0x87 } else { 0xc7 }],
                b"\x00\x05:patH\x01#",
            ]
            .concat()
        };
        for size in 1..20 {
            let mut bytes = block(b'#');
            let mut blocks = HeaderBlocks::default();
            for piece in bytes.chunks_mut(size) {
                blocks.see(piece);
            }
            assert_eq!(bytes, block(b'>'), "in pieces of {size}");
        }
    }
}
