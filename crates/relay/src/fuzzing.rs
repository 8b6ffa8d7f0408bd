//! What must hold for any input. The targets in `fuzz` call these.

use crate::proxy_header::{Header, parse};

/// Reading always moves on, and never asks for more than a header can have.
pub fn proxy_header(input: &[u8]) {
    let mut taken = 0;
    while let Some(Header::Needs(more)) = input.get(..taken).map(parse) {
        taken += more;
        assert!(more > 0 && taken <= 16 + usize::from(u16::MAX));
    }
}

#[test]
fn known_inputs_pass() {
    proxy_header(b"\r\n\r\n\0\r\nQUIT\n\x21\x11\xff\xff");
}
