#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| crackbox_relay::fuzzing::proxy_header(input));
