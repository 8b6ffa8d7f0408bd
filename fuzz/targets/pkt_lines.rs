#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| crackbox_policy::fuzzing::pkt_lines(input));
