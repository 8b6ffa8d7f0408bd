//! What must hold for any input. The targets in `fuzz` call these.

use bytes::Bytes;
use futures_util::FutureExt;

use crate::audit::{Entry, SecretEvent};
use crate::door::socks::read_request;
use crate::opening::{Opening, classify};
use crate::secret::replace::{Hold, Pair, Replacer};
pub use crate::ssh::fuzzing::ssh_agent;

/// Once a server name has been read, no later byte changes it.
pub fn client_hello(input: &[u8]) {
    let start = classify(&input[..input.len() * 3 / 4]);
    let whole = classify(input);
    if let (Ok(Opening::Tls { name, .. }), Ok(Opening::Tls { name: later, .. })) = (start, whole) {
        assert_eq!(name, later);
    }
}

/// Reading a SOCKS request stops at its end, which leaves what follows for the tunnel.
pub fn socks(input: &[u8]) {
    let mut rest = input;
    if let Some(Ok(request)) = read_request(&mut rest).now_or_never() {
        let mut exact = &input[..input.len() - rest.len()];
        let again = read_request(&mut exact).now_or_never();
        assert!(again.is_some_and(|again| again.ok() == Some(request)));
        assert!(exact.is_empty());
    }
}

/// After a byte that gives the chunk size, the first line is a secret. It never survives, and where the rest is cut
/// makes no difference.
pub fn scrubber(input: &[u8]) {
    let Some((&size, input)) = input.split_first() else {
        return;
    };
    let (secret, text) = input.split_at(memchr::memchr2(b'\n', b'\r', input).unwrap_or(0));
    if secret.is_empty() || secret.contains(&0) {
        return;
    }
    let scrubbed = |size: usize| {
        let mut replacer = Replacer::new(
            vec![Pair::new(&"KEY".into(), secret, b"\0")],
            &Entry::default(),
            SecretEvent::Scrubbed,
        );
        let holds = [Hold::Blind, Hold::Prefix].into_iter().cycle();
        let mut output = Vec::new();
        for (chunk, hold) in text.chunks(size).zip(holds) {
            output.extend(replacer.push(chunk.to_vec().into(), hold));
        }
        output.extend(replacer.push(Bytes::new(), Hold::Nothing));
        output
    };
    let whole = scrubbed(text.len());
    assert_eq!(whole, scrubbed(usize::from(size) + 1));
    assert!(memchr::memmem::find(&whole, secret).is_none());
}

#[test]
fn known_inputs_pass() {
    client_hello(b"\x16\x03\x01\x00\x04\x01\x00\x00\x00");
    let seed = include_bytes!("../../fuzz/seeds/client_hello/named");
    assert_eq!(
        classify(seed),
        Ok(Opening::Tls {
            name: "a.test".parse().ok(),
            has_port: false,
        })
    );
    client_hello(seed);
    socks(b"\x05\x01\x00\x03\x01a\x01\xbbGET");
    scrubber(b"\x01aab\naaab aabaab");
}
