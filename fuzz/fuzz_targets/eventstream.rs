#![no_main]

libfuzzer_sys::fuzz_target!(|input: (u8, u8, &[u8])| {
    let (cut, header_bytes, content) = input;
    tidegate_fuzz::eventstream(content, cut.into());
    // With right checksums, which a fuzzer would never find, so that the headers and the payload are reached.
    let checked = |bytes: Vec<u8>| [bytes.as_slice(), &crc32fast::hash(&bytes).to_be_bytes()].concat();
    let lengths = [16 + content.len() as u32, header_bytes.into()].map(u32::to_be_bytes).concat();
    tidegate_fuzz::eventstream(&checked([checked(lengths), content.into()].concat()), cut.into());
});
