//! What must hold for any input. The targets in `fuzz` call these.

use crate::git::PushReader;
use crate::{Policy, Rule, Target};

/// A rule reads back as itself, and as a deny rule beats itself as an allow rule.
pub fn rules(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let (rule, target) = text.split_once('\n').unwrap_or((&text, "a"));
    let Ok(rule) = rule.parse::<Rule>() else { return };
    assert_eq!(rule.to_string().parse(), Ok(rule.clone()));
    let (authority, path) = target.split_at(target.find('/').unwrap_or(target.len()));
    let mut policy = Policy::default();
    policy.allow(rule.clone());
    policy.deny(rule);
    if let Ok(target) = Target::parse(authority, Some(443)) {
        assert!(policy.admit_request(&target, "GET", path).is_err());
    }
}

/// A host has one spelling, and it is plain.
pub fn hosts(input: &[u8]) {
    let Ok(target) = Target::parse(&String::from_utf8_lossy(input), Some(443)) else {
        return;
    };
    let text = target.to_string();
    assert!(
        text.bytes()
            .all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9') || b"-_.:[]".contains(&byte))
    );
    assert_eq!(Target::parse(&text, None), Ok(target));
}

/// Where a push is cut makes no difference, and one that passes has no line that updates anything but `agent/*`.
pub fn pkt_lines(input: &[u8]) {
    let whole = PushReader::default().read(input);
    let mut reader = PushReader::default();
    let mut in_pieces = (0..=input.len()).map(|end| reader.read(&input[..end]));
    assert_eq!(in_pieces.find(|read| *read != Ok(None)).unwrap_or(Ok(None)), whole);

    let Ok(Some(push)) = whole else { return };
    if push.judge(&["agent/*".into()]).is_err() {
        return;
    }
    // This reads the commands as laxly as any server might.
    let length_of = |rest: &[u8]| usize::from_str_radix(&String::from_utf8_lossy(&rest[..4]), 16);
    let mut rest = input;
    while let Ok(length @ 1..) = length_of(rest) {
        let line = String::from_utf8_lossy(&rest[4..length]);
        let command = line.split('\0').next().unwrap_or_default();
        match command.split_ascii_whitespace().collect::<Vec<_>>()[..] {
            ["shallow", _] => {}
            [_, new, name] => {
                assert!(name.starts_with("refs/heads/agent/") && !name.contains(".."));
                assert!(new.contains(|digit| digit != '0'));
            }
            _ => panic!("{line:?} passed"),
        }
        rest = &rest[length..];
    }
}

#[cfg(test)]
mod pushes {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use crate::git::PushReader;

    const LINE: &str = "(0{40}|a{40}) (0{40}|b{40}|b{40}|b{64}) refs/(heads/agent/|heads/agent/|heads/|tags/)[ab./ ]{1,3}\
                        (\0 report-status( side-band-64k)?( push-options)?)?\n?|shallow a{40}|push-cert\0|ci\\.skip|";

    #[test]
    fn the_seed_is_a_push_that_passes() {
        let seed = include_bytes!("../../../fuzz/seeds/pkt_lines/push");
        let push = PushReader::default().read(seed).ok().flatten();
        assert_eq!(push.map(|push| push.judge(&["agent/*".into()])), Some(Ok(())));
        super::pkt_lines(seed);
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 3000, rng_seed: RngSeed::Fixed(2026), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn whole_or_damaged_they_keep_to_the_rule(
            lines in prop::collection::vec(LINE, 0..4),
            damage in prop::option::of(any::<(prop::sample::Index, u8)>()),
        ) {
            let packet = |line: &String| match line.len() {
                0 => "0000".into(),
                length => format!("{:04x}{line}", length + 4),
            };
            let mut body = (lines.iter().map(packet).collect::<String>() + "00000000PACK").into_bytes();
            if let Some((place, byte)) = damage {
                *place.get_mut(&mut body) = byte;
            }
            super::pkt_lines(&body);
        }
    }
}

#[test]
fn known_inputs_pass() {
    for input in [
        "GET|put *.Bücher.example:8/a/**\nx.bücher.example:8/a/b",
        "[::ffff:10.0.0.1]:22",
        "0x7f.1",
    ] {
        rules(input.as_bytes());
        hosts(input.as_bytes());
    }
}
