#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| crackbox::fuzzing::ssh_agent(input));
