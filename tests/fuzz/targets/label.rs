#![no_main]

libfuzzer_sys::fuzz_target!(init: tapefs_fuzz::LABEL.plant(), |input: &[u8]| {
    (tapefs_fuzz::LABEL.run)(input);
});
