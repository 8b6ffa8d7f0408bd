//! What must hold for any conversation with the agent, and a made-up server whose signature lets one get far.

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use crackbox_policy::Target;

use super::known_hosts::KnownHosts;
use super::session::{Decision, Destination, EXTENSION, LIST_KEYS, SESSION_BIND, SIGN, Session, USERAUTH_REQUEST};
use super::wire::{Reader, string};

const NAMED_SERVER: u8 = 1;
const SESSION_ID: [u8; 32] = [7; 32];

/// The input is messages, each after its length. An empty one stands for the binding that the named server has signed,
/// which nobody else can make. Only that binds, and nothing is signed but a login to its session.
pub fn ssh_agent(input: &[u8]) {
    decisions(input);
}

fn decisions(input: &[u8]) -> Vec<Decision> {
    let (key, true_binding) = binding_of(NAMED_SERVER);
    let mut known = KnownHosts::default();
    known.add(&format!("a.test ssh-ed25519 {}", BASE64_STANDARD.encode(key)));
    let destinations = [Destination {
        keys: known.keys_of(&Target::parse("a.test", Some(22)).expect("it is a host")),
        user: None,
    }];
    let mut session = Session::new(&destinations);
    let mut decisions = Vec::new();
    let mut messages = Reader(input);
    while let Some(mut message) = messages.string() {
        if message.is_empty() {
            message = &true_binding;
        }
        let decision = session.decide(message, 0);
        let is_bound = decisions.contains(&Decision::Bound);
        match decision {
            Decision::Bound => assert!(!is_bound && message == true_binding),
            Decision::Pass if message != [LIST_KEYS] => assert!(is_bound && signs_a_login(message)),
            Decision::Pass | Decision::Refuse(_) => {}
        }
        decisions.push(decision);
    }
    decisions
}

fn signs_a_login(message: &[u8]) -> bool {
    let mut reader = Reader(message);
    let kind = reader.byte();
    let _key = reader.string();
    let start = [string(&SESSION_ID), vec![USERAUTH_REQUEST]].concat();
    kind == Some(SIGN) && reader.string().is_some_and(|data| data.starts_with(&start))
}

/// The key of the server with that number, and the message that binds a connection to a session with it.
fn binding_of(server: u8) -> (Vec<u8>, Vec<u8>) {
    let pair = Ed25519KeyPair::from_seed_unchecked(&[server; 32]).expect("any 32 bytes are a seed");
    let named = |value: &[u8]| [string(b"ssh-ed25519"), string(value)].concat();
    let key = named(pair.public_key().as_ref());
    let signature = named(pair.sign(&SESSION_ID).as_ref());
    let fields = [SESSION_BIND, &key, &SESSION_ID, &signature].map(string).concat();
    (key, [vec![EXTENSION], fields, vec![0]].concat())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::super::session::Objection;
    use super::*;

    fn login(session_id: &[u8], server: u8) -> Vec<u8> {
        let (host_key, _) = binding_of(server);
        let method = b"publickey-hostbound-v00@openssh.com";
        let mut data = [string(session_id), vec![USERAUTH_REQUEST]].concat();
        data.extend([&b"git"[..], b"ssh-connection", method].map(string).concat());
        data.push(1);
        data.extend([&b"ssh-ed25519"[..], b"key", &host_key].map(string).concat());
        [vec![SIGN], string(b"key"), string(&data), vec![0; 4]].concat()
    }

    fn framed(messages: &[Vec<u8>]) -> Vec<u8> {
        messages.iter().flat_map(|message| string(message)).collect()
    }

    #[test]
    fn only_a_login_to_the_bound_session_passes() {
        let (_, binding) = binding_of(NAMED_SERVER);
        let mut forged = binding.clone();
        forged[binding.len() - 2] ^= 1;
        let mut forwarding = binding.clone();
        forwarding[binding.len() - 1] = 1;
        let conversation = [
            (login(&SESSION_ID, NAMED_SERVER), Decision::Refuse(Objection::Unbound)),
            (binding_of(2).1, Decision::Refuse(Objection::OtherHost)),
            (forged, Decision::Refuse(Objection::OtherHost)),
            (forwarding, Decision::Refuse(Objection::Forwarding)),
            (binding.clone(), Decision::Bound),
            (binding, Decision::Refuse(Objection::OtherRequest)),
            (login(&[8; 32], NAMED_SERVER), Decision::Refuse(Objection::OtherHost)),
            (login(&SESSION_ID, 2), Decision::Refuse(Objection::OtherHost)),
            (login(&SESSION_ID, NAMED_SERVER), Decision::Pass),
        ];
        let (messages, expected): (Vec<_>, Vec<_>) = conversation.into_iter().unzip();
        assert_eq!(decisions(&framed(&messages)), expected);
    }

    #[test]
    fn the_seed_is_a_login_that_passes() {
        let seed = include_bytes!("../../../fuzz/seeds/ssh_agent/login");
        assert_eq!(decisions(seed), [Decision::Bound, Decision::Pass, Decision::Pass]);
    }

    fn messages() -> impl Strategy<Value = Vec<u8>> {
        let sound = vec![
            binding_of(NAMED_SERVER).1,
            binding_of(2).1,
            login(&SESSION_ID, NAMED_SERVER),
            login(&[8; 32], NAMED_SERVER),
            vec![LIST_KEYS],
        ];
        let damage = prop::option::of(any::<(prop::sample::Index, u8)>());
        let damaged = (prop::sample::select(sound), damage).prop_map(|(mut message, damage)| {
            if let Some((place, byte)) = damage {
                *place.get_mut(&mut message) = byte;
            }
            message
        });
        prop_oneof![4 => damaged, 1 => prop::collection::vec(any::<u8>(), 0..24)]
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(2026), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn no_conversation_gets_anything_else_signed(messages in prop::collection::vec(messages(), 0..8)) {
            ssh_agent(&framed(&messages));
        }
    }
}
