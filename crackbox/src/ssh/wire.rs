//! The data types of ssh's messages (RFC 4251 §5).

/// Reads values off the front of a message. Each method gives `None` if the message is too short.
pub(super) struct Reader<'a>(pub(super) &'a [u8]);

impl<'a> Reader<'a> {
    pub(super) fn byte(&mut self) -> Option<u8> {
        self.array().map(u8::from_be_bytes)
    }

    pub(super) fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    pub(super) fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_be_bytes)
    }

    pub(super) fn string(&mut self) -> Option<&'a [u8]> {
        let length = self.u32()?;
        self.0.split_off(..length as usize)
    }

    /// A number that is not negative, without its leading zeros.
    pub(super) fn big_number(&mut self) -> Option<&'a [u8]> {
        let digits = self.string()?;
        let zeros = digits.iter().take_while(|digit| **digit == 0).count();
        Some(&digits[zeros..])
    }

    /// `None` if anything is left.
    pub(super) fn end(self) -> Option<()> {
        self.0.is_empty().then_some(())
    }

    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }
}

/// `bytes` after their length. A whole message of the agent's protocol is framed in the same way.
pub(super) fn string(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}
