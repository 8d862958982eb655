#![no_main]

libfuzzer_sys::fuzz_target!(|input: (u8, &[u8])| tidegate_fuzz::results(input.1, input.0.into()));
