#![no_main]

libfuzzer_sys::fuzz_target!(|input: (u16, &[u8])| tidegate_fuzz::reply(200 + input.0 % 400, input.1));
