#![no_main]

libfuzzer_sys::fuzz_target!(init: tapefs_fuzz::ENCRYPTION.plant(), |input: &[u8]| {
    (tapefs_fuzz::ENCRYPTION.run)(input);
});
