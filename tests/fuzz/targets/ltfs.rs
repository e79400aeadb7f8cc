#![no_main]

libfuzzer_sys::fuzz_target!(init: tapefs_fuzz::LTFS.plant(), |input: &[u8]| {
    (tapefs_fuzz::LTFS.run)(input);
});
